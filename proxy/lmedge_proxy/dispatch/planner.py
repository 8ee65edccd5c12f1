"""Calls `plan`: on the event loop, or for a slow policy in a thread while the epochs go on."""

import asyncio
import logging
from collections.abc import Callable, Sequence

from msgspec.structs import replace
from prometheus_client import Histogram

from lmedge_router.costing.assessment import Assessment
from lmedge_router.plan import POLICIES, plan
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)


class Planner:
    def __init__(self, slow: bool, wake: Callable[[], None], timings: Histogram) -> None:
        self._slow, self._wake = slow, wake
        self._plan: Callable[..., list[Placement]] = timings.time()(plan)
        self._solving: asyncio.Future[list[Placement]] | None = None
        self._asked: set[str] = set()
        self._solver_has_failed = False

    def plan(self, due: Sequence[Ticket], view: ClusterView, now: float, known: Assessment | None) -> list[Placement]:
        """A slow plan is returned by a later call, after `wake`. The buffer drops what is out of date by then."""
        if not self._slow:
            return self._plan(due, view, now, known) if due else []
        asked = {*(ticket.id for ticket in due), *(f"running {p.ticket_id}" for p in view.running)}
        if self._solving is None:
            if due:
                self._asked = asked
                solving = asyncio.to_thread(self._solve, due, view.snapshot(), now)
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
        """The heuristic stands in if the solver fails, since that is native code, which may be missing or broken."""
        try:
            return self._plan(tickets, view, now)
        except Exception:
            if not self._solver_has_failed:
                logger.exception("The solver failed, so the paper's heuristic stands in")
            self._solver_has_failed = True
            return POLICIES["paper"].plan(tickets, view, now)
