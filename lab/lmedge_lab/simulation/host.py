"""One machine in a run: its Ollama, its link, its power switch, and the proxy's polling of it."""

import math
from collections.abc import Callable
from functools import partial

from lmedge_lab.simulation.clock import Clock, Timer
from lmedge_lab.simulation.network import Link
from lmedge_lab.simulation.ollama import Ollama
from lmedge_lab.simulation.router import Router
from lmedge_lab.simulation.scenario import Machine
from lmedge_lab.simulation.schema import OffPeriod
from lmedge_lab.simulation.tags import listed
from lmedge_router.state.changes import Down, LoadedListed, TagsListed
from lmedge_router.state.node import Loaded


class Host:
    def __init__(self, machine: Machine, link: Link, router: Router, clock: Clock, wake: Callable[[], None]) -> None:
        self.tags = {tag.name: tag for tag in machine.tags}
        self.ollama = Ollama(machine.device, clock, self._poll_soon, machine.keep_alive_s)
        self.origin = self.busy_s = 0.0
        self._machine, self._link, self._router, self._clock, self.wake = machine, link, router, clock, wake
        self._connections: dict[str, Callable[[], None]] = {}
        self._busy_since = 0.0
        self._next_poll = Timer()
        self._off_periods = 0
        self.node, self._listed = router.cluster.nodes[machine.name], TagsListed([*map(listed, machine.tags)])
        router.apply(self.node, self._listed, clock.now)

    def begin(self) -> None:
        """The warm-up is over: counting starts, and so does the timetable."""
        self.origin, self.busy_s, self.ollama.loads = self._clock.now, 0.0, 0
        if self._machine.keep_loaded or self._machine.loaded_at_start:
            self.ollama.start_with(self._machine.keep_loaded, self._machine.loaded_at_start)
            self.poll()
        for period in self._machine.off:
            self._clock.after(period.from_s, partial(self._switch_off, period))

    def transfer_s(self, text: str) -> float:
        """One way, so with half of the overhead."""
        return self._machine.overhead_s / 2 + self._link.transfer_s(len(text.encode()), self._clock.now - self.origin)

    def take(self, id: str, on_lost: Callable[[], None]) -> None:
        assert not self._off_periods, f"{self._machine.name} was given a request while it was off"
        assert len(self._connections) < self.ollama.device.slots, f"{self._machine.name} was given too many requests"
        if not self._connections:
            self._busy_since = self._clock.now
        self._connections[id] = on_lost

    def free(self, id: str) -> None:
        del self._connections[id]
        if not self._connections:
            self.busy_s += self._clock.now - self._busy_since

    def poll(self) -> None:
        self._next_poll.cancel()
        if self._off_periods:
            return
        runners, gpu = self.ollama.runners.values(), self.ollama.device.gpu
        loaded = [Loaded(each.tag.name, each.window, each.memory_bytes, each.memory_bytes * gpu) for each in runners]
        for change in (self._listed, LoadedListed(loaded)):
            self._router.apply(self.node, change, self._clock.now)
        # Only a poll ends an open circuit breaker, or the wait after a failed load.
        if any(map(self.node.breaker.reason_for, self.node.tags)) or self.node.capacity.too_large_bytes < math.inf:
            self._poll_soon()
        self.wake()

    def _poll_soon(self) -> None:
        """Only the polls that would find a change are simulated."""
        if not self._next_poll.action:
            interval_s = self._router.cluster.settings.discovery_s
            # The small margin keeps rounding from giving the moment of the poll that has just run.
            polls = math.floor((self._clock.now - self.origin) / interval_s + 1e-9) + 1
            self._next_poll = self._clock.at(self.origin + polls * interval_s, self.poll)

    def _switch_off(self, period: OffPeriod) -> None:
        if period.to_s is not None:
            self._clock.after(period.to_s - period.from_s, self._switch_on)
        if period.every_s:
            self._clock.after(period.every_s, partial(self._switch_off, period))
        self._off_periods += 1
        self.ollama.switch_off()
        self._router.apply(self.node, Down("is switched off"), self._clock.now)
        for on_lost in list(self._connections.values()):
            on_lost()
        self.wake()

    def _switch_on(self) -> None:
        self._off_periods -= 1
        if not self._off_periods:
            self.ollama.restore_kept()
        self._poll_soon()
