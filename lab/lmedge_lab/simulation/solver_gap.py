"""Times the heuristics against the exact program on one epoch, and finds how far the paper's falls short."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from msgspec.structs import replace

from lmedge_config.schema import PolicyName
from lmedge_lab.simulation.engine import Engine
from lmedge_lab.simulation.outcomes import Source
from lmedge_lab.simulation.records import Record
from lmedge_lab.simulation.results import SolverPoint
from lmedge_lab.simulation.routing import with_policy
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.schema import Traffic
from lmedge_lab.simulation.workload import make_workload
from lmedge_predictors.request import ChatRequest, Message
from lmedge_router.plan import plan
from lmedge_router.policies.bilp import objective, solve
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

SIZES = (3, 10, 50, 200, 570)

_Planned = TypeVar("_Planned")


def compare(scenario: Scenario, source: Source, sizes: Sequence[int] = SIZES, seed: int = 0) -> list[SolverPoint]:
    tickets, view, now = idle_epoch(scenario, source, max(sizes), seed)
    if not tickets:
        return []
    # The first solve imports the solver, which is no part of its time.
    _point(tickets[:1], view, now)
    return [_point(tickets[:size], view, now) for size in sizes if size <= len(tickets)]


def idle_epoch(scenario: Scenario, source: Source, size: int, seed: int) -> tuple[list[Ticket], ClusterView, float]:
    """The cluster is idle, and measured even if the scenario has no warm-up: unmeasured nodes all look alike."""
    own = dataclasses.replace(
        scenario,
        requests=size,
        warm_up=scenario.warm_up or 1,
        workload=Traffic(users=scenario.workload.users),
        routing=with_policy(scenario.routing, "paper:events"),
    )
    workload = make_workload(own, source, 1.0, seed)
    engine = Engine(own, workload, source.predictor())
    engine.warm_up()
    router, now = engine.router, engine.clock.now
    for conversation in workload.conversations:
        question = conversation.turns[0].question
        request = ChatRequest(own.model, (Message("user", question.text),))
        engine.admit(Record(-1, conversation.owner, request, question, now))
    return router.tickets(), router.view(), now


def _point(tickets: Sequence[Ticket], view: ClusterView, now: float) -> SolverPoint:
    def timed(
        planner: Callable[[Sequence[Ticket], ClusterView, float], _Planned], policy: PolicyName
    ) -> tuple[_Planned, float]:
        own, began = view._replace(routing=replace(view.routing, policy=policy)), time.perf_counter()
        return planner(tickets, own, now), time.perf_counter() - began

    (_, lmedge_s), (greedy, paper_s), (exact, bilp_s) = (
        timed(plan, "lmedge"),
        timed(plan, "paper"),
        timed(solve, "bilp"),
    )
    (_, greedy_s), (_, exact_s) = objective(greedy), objective(exact.placements)
    gap = greedy_s / exact_s - 1 if len(greedy) == len(exact.placements) and exact_s else None
    return SolverPoint(len(tickets), lmedge_s, paper_s, bilp_s, len(greedy), len(exact.placements), gap, exact.proved)
