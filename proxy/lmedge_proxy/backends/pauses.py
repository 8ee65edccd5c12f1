"""Time limits that stand still while LMEdge does: under SIGSTOP, behind a laptop's lid, or with a stalled event loop.

A node's reply may be waiting in a socket all through such a pause, so the pause must not count as the node's silence.
A pause shows as a timer that fires late. Whatever part of it comes before the timer is due still counts, so timers are
set for a fraction of the limit that they guard.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

_TICKS_IN_A_COUNTDOWN = 10
# A timer that is later than this shows a pause. A busy event loop is late by less.
_LEAST_PAUSE_S = 0.25


def _clock_s() -> float:
    """Linux's monotonic clock leaves out the time that the machine sleeps, and would hide that pause."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Stopwatch:
    """Counts the time that the event loop has been running, in ticks. It calls `on_tick` until it is stopped."""

    def __init__(self, tick_s: float, on_tick: Callable[[], None]) -> None:
        self._tick_s = tick_s
        self._on_tick: Callable[[], None] | None = on_tick
        self._counted_s = self._paused_s = 0.0
        self._wind()

    @property
    def elapsed_s(self) -> float:
        return self._counted_s + min(_clock_s() - self._wound_at, self._tick_s)

    @property
    def paused_s(self) -> float:
        """It includes a pause that has only just ended, since sockets may be read before timers fire."""
        late_s = _clock_s() - self._wound_at - self._tick_s if self._on_tick else 0
        return self._paused_s + (late_s if late_s > _LEAST_PAUSE_S else 0)

    def stop(self) -> None:
        self._paused_s, self._on_tick = self.paused_s, None
        self._timer.cancel()

    def _wind(self) -> None:
        self._wound_at = _clock_s()
        self._timer = asyncio.get_running_loop().call_later(self._tick_s, self._tick)

    def _tick(self) -> None:
        self._counted_s, self._paused_s = self.elapsed_s, self.paused_s
        self._wind()
        if self._on_tick:
            self._on_tick()


class Countdown(Stopwatch):
    """As `call_later`, but a pause does not count."""

    def __init__(self, delay_s: float, on_end: Callable[[], object]) -> None:
        def check() -> None:
            if self.elapsed_s >= delay_s:
                self.stop()
                on_end()

        super().__init__(delay_s / _TICKS_IN_A_COUNTDOWN, check)


@asynccontextmanager
async def awake_timeout(limit_s: float) -> AsyncIterator[None]:
    """As `asyncio.timeout`, but a pause does not count."""
    async with asyncio.timeout(None) as scope:
        countdown = Countdown(limit_s, lambda: scope.reschedule(0))
        try:
            yield
        finally:
            countdown.stop()
