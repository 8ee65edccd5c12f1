"""The one loop that takes a request through its attempts. Its Lifecycle decides, and the I/O is done here."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from lmedge_proxy.backends.faults import NodeFault
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_proxy.dispatch.lane import Lane, WaitResult
from lmedge_proxy.dispatch.loads import Load
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.base import Lifecycle, Preempted, Progress
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.ticket import Placement, Ticket

_Life = TypeVar("_Life", bound=Lifecycle)
_Lane = TypeVar("_Lane", bound=Lane)
_Result = TypeVar("_Result")


@dataclass
class Run(ABC, Generic[_Life, _Lane, _Result]):
    life: _Life
    lane: _Lane
    discovery: Discovery
    tracer: Tracer
    expires_at_once: bool  # the request has the node unload the model after it
    _timer: asyncio.TimerHandle | None = field(default=None, init=False)

    async def run(self) -> _Result:
        """Admit, wait, send, then finish or retry. Cancelling this frees the ticket and its slot."""
        life, lane = self.life, self.lane
        while True:
            ticket = await self._admit()
            self.tracer.queued()
            with lane.holding(ticket) as turn:
                try:
                    self._limit_wait(turn)
                    await turn
                finally:
                    if self._timer:
                        self._timer.cancel()
                if (placement := lane.placement_from(turn.result())) is None:
                    continue
                try:
                    return await self._attempt(ticket, placement)
                except (NodeFault, Preempted) as error:
                    if not life.may_retry(error, placement, self._progress(), self._now()):
                        raise
                    self.tracer.retried(error, is_resumed=self._progress() is Progress.COMMITTED)
            await asyncio.sleep(life.budget.pause_s)

    def _limit_wait(self, turn: asyncio.Future[WaitResult]) -> None:
        """Ends the wait once it has been too long. The limit can move, so it is asked for again when it is due."""
        if turn.done():
            return
        try:
            self._timer = turn.get_loop().call_later(self.life.time_left_s(self._now()), self._limit_wait, turn)
        except RequestError as error:
            turn.set_result(error.with_traceback(None))

    @abstractmethod
    async def _admit(self) -> Ticket: ...

    @abstractmethod
    def _placed(self, attempt: Attempt, backend: Backend) -> None:
        """Notes the placement in the trace."""

    @abstractmethod
    async def _send(self, attempt: Attempt, backend: Backend) -> _Result: ...

    @abstractmethod
    async def _load(self, attempt: Attempt, backend: Backend) -> None:
        """Asks the node only to load the model, which it answers once that is done."""

    def _progress(self) -> Progress:
        return Progress.NOTHING

    async def _attempt(self, ticket: Ticket, placement: Placement) -> _Result:
        attempt = self.life.place(ticket, placement, self._now())
        backend = self.discovery.backend(attempt.node)
        self._placed(attempt, backend)
        attempt.sent(self._now())
        if not (placement.cold and self.life.keeps_load):
            return await self._send_and_report(attempt, backend)
        load = Load(attempt, self.lane, self.discovery, partial(self._load, attempt, backend), self.expires_at_once)
        return await load.outliving(self._send_and_report(attempt, backend))

    async def _send_and_report(self, attempt: Attempt, backend: Backend) -> _Result:
        try:
            return await self._send(attempt, backend)
        except NodeFault as fault:
            self.life.failed(attempt, fault, self._now())
            raise

    def _watchdog(self, attempt: Attempt) -> closing[Watchdog]:
        limit = self.life.silence_limit(attempt, self.life.budget.timeout_multiplier * self.lane.timeout_multiplier)
        return closing(Watchdog(attempt.node.name, self.life.cluster.settings.timeouts, limit.overdue))

    def _now(self) -> float:
        return self.lane.buffer.now()
