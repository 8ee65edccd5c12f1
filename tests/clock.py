"""A monotonic clock that leaves out the pauses of the tests' process.

The proxy, its stand-ins and the client share one event loop. When a busy machine holds that loop up, the real clock
runs on, and a limit of 0.2 s ends although the node has had no chance to answer. This clock keeps real time while the
loop turns freely, but no turn counts for more than 10 ms. So a limit ends only once the loop has had many turns.

It does not suit a test that is about a pause, or one that compares its time with another process's.
"""

import asyncio
import contextlib
import time

_TICK_S, _LONGEST_TURN_S = 0.005, 0.01


@contextlib.contextmanager
def without_pauses():
    """Inside the block, `time.monotonic` and so the event loop's timers go by this clock. Blocks may overlap."""
    clock = time.monotonic if isinstance(time.monotonic, _SteadyClock) else _SteadyClock(time.monotonic)
    time.monotonic, clock.blocks = clock, clock.blocks + 1
    try:
        yield
    finally:
        clock.blocks -= 1
        if not clock.blocks:
            time.monotonic = clock.stop()


class _SteadyClock:
    def __init__(self, real):
        self.blocks = 0
        # One tuple holds both times of the last tick, since other threads read the clock too.
        self._real, self._last_tick = real, (real(),) * 2
        self._tick()

    def __call__(self):
        return self._both_times()[1]

    def stop(self):
        """Returns the real clock."""
        self._timer.cancel()
        return self._real

    def _tick(self):
        self._last_tick = self._both_times()
        # `call_later` would read the clock again, and after a pause would set a time that only a tick can reach.
        self._timer = asyncio.get_running_loop().call_at(self._last_tick[1] + _TICK_S, self._tick)

    def _both_times(self):
        (real_then, steady_then), real_now = self._last_tick, self._real()
        return real_now, steady_then + min(real_now - real_then, _LONGEST_TURN_S)
