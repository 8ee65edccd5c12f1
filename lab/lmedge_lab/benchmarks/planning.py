"""How long one epoch takes to plan."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.running import source_for
from lmedge_lab.simulation.solver_gap import idle_epoch
from lmedge_predictors.training.measures import Measures
from lmedge_router.epochs import Epochs
from lmedge_router.plan import plan
from lmedge_router.policies.bilp import solve
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

# The solver is left to finish, so that its time is that of the exact answer.
_SOLVER_S = 600.0


def check_planning(names: Sequence[str], data: Path | None, size: int, repeats: int) -> Iterator[tuple[str, Measures]]:
    for scenario in map(load_scenario, names):
        tickets, view, now = idle_epoch(scenario, source_for(scenario, data), 10 * size, seed=0)
        view = view._replace(routing=replace(view.routing, policy="lmedge", solver_s=_SOLVER_S))
        paper = view._replace(routing=replace(view.routing, policy="paper"))
        own_ms = _median_ms(partial(plan, tickets[:size], view, now), repeats)
        for name, work, times in (
            (f"paper, {size} tickets", partial(plan, tickets[:size], paper, now), repeats),
            (f"bilp, {size} tickets", partial(solve, tickets[:size], view, now), max(repeats // 5, 1)),
            (f"lmedge, {size} tickets", None, 0),
            (f"lmedge, {len(tickets)} tickets", partial(plan, tickets, view, now), repeats),
            (f"lmedge, an event with {len(tickets)} waiting", _later_event(tickets, view, now), repeats),
        ):
            ms = _median_ms(work, times) if work else own_ms
            yield f"{scenario.name}: {name}", {"ms": ms, "times lmedge's": ms / own_ms}


def _later_event(tickets: Sequence[Ticket], view: ClusterView, now: float) -> Callable[[], object]:
    """The backlog has been seen before, and one slot has come free."""
    _, *running = started = plan(tickets, view, now)
    ids, epochs = {placement.ticket_id for placement in started}, Epochs(view.routing)
    waiting, view = [ticket for ticket in tickets if ticket.id not in ids], view._replace(running=running)
    return lambda: plan(epochs.visible(waiting, view, now), view, now)


def _median_ms(work: Callable[[], object], repeats: int) -> float:
    """After one run that is not counted, which imports the solver."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times) * 1e3
