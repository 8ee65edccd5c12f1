"""Hangs up on a node that has been silent for too long. Time in which LMEdge itself stood still is not counted."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from lmedge_config.schema import Timeouts
from lmedge_proxy.backends.faults import NodeTimeout
from lmedge_proxy.backends.pauses import Stopwatch

_CHECK_S = 1.0

_Result = TypeVar("_Result")


class Watchdog:
    """One for each attempt. `overdue` is given the time, and when the node was last heard, if it has been."""

    def __init__(self, node: str, timeouts: Timeouts, overdue: Callable[[float, float | None], str | None]) -> None:
        self._node, self._overdue, self.connect_s = node, overdue, timeouts.connect_s
        self._check_s = min(_CHECK_S, timeouts.first_token_s / 4, timeouts.token_gap_s / 4, timeouts.connect_s / 4)
        self.listening = True  # false while the reading task waits for the client
        self._heard_at: float | None = None
        self._reading: asyncio.Task[object] | None = None
        self._stopwatch: Stopwatch | None = None
        self._problem = ""

    @property
    def paused_s(self) -> float:
        """How long LMEdge itself has stood still during the call."""
        return self._stopwatch.paused_s if self._stopwatch else 0.0

    def heard(self) -> None:
        """Part of the answer has come, and has been passed on."""
        self._heard_at = self._stopwatch.elapsed_s if self._stopwatch else 0.0

    async def guard(self, reading: Awaitable[_Result]) -> _Result:
        with self.watching():
            return await reading

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Works as `asyncio.timeout` does, but its limit moves with each token at no cost."""
        self._stopwatch = self._stopwatch or Stopwatch(self._check_s, self._check)
        self._reading = asyncio.current_task()
        try:
            yield
        except asyncio.CancelledError:
            if not (self._problem and self._reading and self._reading.uncancel() == 0):
                raise
            raise NodeTimeout(self._node, self._problem, 504, "node_timeout") from None
        finally:
            self._reading = None

    def close(self) -> None:
        if self._stopwatch:
            self._stopwatch.stop()

    def _check(self) -> None:
        assert self._stopwatch
        if self._reading and self.listening and (problem := self._overdue(self._stopwatch.elapsed_s, self._heard_at)):
            self._problem = problem
            self._stopwatch.stop()
            self._reading.cancel()
