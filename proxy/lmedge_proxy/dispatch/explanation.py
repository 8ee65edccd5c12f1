"""What would happen to a request if it arrived now."""

from msgspec import Struct

from lmedge_predictors.features.extraction import Features
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.job import Job
from lmedge_router.costing.scoring import scored_candidates
from lmedge_router.ticket import ScoredCandidate


class Choice(Struct):
    node: str
    model: str


class Explanation(Struct):
    chosen: Choice | None
    refusal: str | None  # why nothing was chosen
    theta: float
    accuracy_floor: float
    features: Features
    candidates: list[ScoredCandidate]


def explain(job: Job, admission: Admission, scheduler: Scheduler) -> Explanation:
    ticket, _ = admission.admit(job)
    estimate = scheduler.forecast(ticket)
    candidates, possible = scored_candidates(estimate), estimate.allowed.any()
    return Explanation(
        chosen=Choice(candidates[0].node, candidates[0].model) if possible else None,
        refusal=None if possible else refusals.refusal(job.request, estimate).message,
        theta=ticket.theta,
        accuracy_floor=round(estimate.floor, 6),
        features=job.features,
        candidates=candidates,
    )
