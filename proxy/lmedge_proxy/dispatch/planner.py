"""Calls `plan`: on the event loop, or for a slow policy in a thread while the epochs go on."""

import asyncio
import time
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from lmedge_router.cluster import ClusterView
from lmedge_router.plan import plan
from lmedge_router.ticket import Placement, Ticket


class Planner:
    def __init__(self, slow: bool, wake: Callable[[], None], on_planned: Callable[[float], None]) -> None:
        self._slow, self._wake, self._on_planned = slow, wake, on_planned
        self._solving: asyncio.Future[list[Placement]] | None = None
        self._asked: set[str] = set()

    def plan(self, tickets: Sequence[Ticket], view: ClusterView, now: float) -> list[Placement]:
        """A slow plan is returned by a later call, after `wake`. The buffer drops what is out of date by then."""
        if not self._slow:
            return self._timed(tickets, view, now) if tickets else []
        asked = {*(ticket.id for ticket in tickets), *(f"running {p.ticket_id}" for p in view.running)}
        if self._solving is None:
            if tickets:
                self._asked = asked
                self._solving = asyncio.ensure_future(asyncio.to_thread(self._timed, tickets, view.snapshot(), now))
                self._solving.add_done_callback(lambda _: self._wake())
            return []
        if not self._solving.done():
            return []
        solved, self._solving = self._solving, None
        if asked != self._asked:
            self._wake()
        return [replace(placement, at=now) for placement in solved.result()]

    def _timed(self, tickets: Sequence[Ticket], view: ClusterView, now: float) -> list[Placement]:
        began = time.perf_counter()
        placements = plan(tickets, view, now)
        self._on_planned(time.perf_counter() - began)
        return placements
