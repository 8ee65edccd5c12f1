"""Calls `plan`: on the event loop, or for a slow policy in a thread while the epochs go on."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from lmedge_router.costing.assessment import Assessment
from lmedge_router.plan import POLICIES, plan
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)

_Plan = Callable[[Sequence[Ticket], ClusterView, float], list[Placement]]


class Planner:
    def __init__(self, slow: bool, wake: Callable[[], None], on_planned: Callable[[float], None]) -> None:
        self._slow, self._wake, self._on_planned = slow, wake, on_planned
        self._solving: asyncio.Future[list[Placement]] | None = None
        self._asked: set[str] = set()
        self._solver_has_failed = False

    def plan(
        self, tickets: Sequence[Ticket], view: ClusterView, now: float, known: Assessment | None
    ) -> list[Placement]:
        """A slow plan is returned by a later call, after `wake`. The buffer drops what is out of date by then."""
        if not self._slow:
            return self._timed(partial(plan, known=known), tickets, view, now) if tickets else []
        asked = {*(ticket.id for ticket in tickets), *(f"running {p.ticket_id}" for p in view.running)}
        if self._solving is None:
            if tickets:
                self._asked = asked
                solving = asyncio.to_thread(self._timed, self._solve, tickets, view.snapshot(), now)
                self._solving = asyncio.ensure_future(solving)
                self._solving.add_done_callback(lambda _: self._wake())
            return []
        if not self._solving.done():
            return []
        solved, self._solving = self._solving, None
        if asked != self._asked:
            self._wake()
        return [replace(placement, at=now) for placement in solved.result()]

    def _solve(self, tickets: Sequence[Ticket], view: ClusterView, now: float) -> list[Placement]:
        """A solver is native code that may be missing or broken on this machine, which is no reason to refuse."""
        try:
            return plan(tickets, view, now)
        except Exception:
            if not self._solver_has_failed:
                logger.exception("The solver failed, so the paper's heuristic stands in")
            self._solver_has_failed = True
            return POLICIES["paper"].plan(tickets, view, now)

    def _timed(self, make_plan: _Plan, tickets: Sequence[Ticket], view: ClusterView, now: float) -> list[Placement]:
        began = time.perf_counter()
        placements = make_plan(tickets, view, now)
        self._on_planned(time.perf_counter() - began)
        return placements
