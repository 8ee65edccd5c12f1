"""Simulated time. Events at the same moment happen in the order in which they were set."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count


@dataclass(slots=True)
class Timer:
    action: Callable[[], None] | None = None

    def cancel(self) -> None:
        self.action = None


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._timers: list[tuple[float, int, Timer]] = []
        self._order = count()

    def at(self, moment: float, action: Callable[[], None]) -> Timer:
        timer = Timer(action)
        heapq.heappush(self._timers, (max(moment, self.now), next(self._order), timer))
        return timer

    def after(self, delay_s: float, action: Callable[[], None]) -> Timer:
        return self.at(self.now + delay_s, action)

    def run_while(self, condition: Callable[[], object]) -> None:
        while self._timers and condition():
            moment, _, timer = heapq.heappop(self._timers)
            if action := timer.action:
                self.now, timer.action = moment, None
                action()
