"""What would happen to a request if it arrived now."""

from msgspec import Struct

from lmedge_predictors.features.extraction import Features
from lmedge_proxy.dispatch import refusals
from lmedge_proxy.dispatch.admission import Admission
from lmedge_proxy.dispatch.job import Job
from lmedge_router.ticket import Verdict
from lmedge_router.verdicts import ranked_rows, verdict


class Choice(Struct):
    node: str
    model: str


class Explanation(Struct):
    chosen: Choice | None
    refusal: str | None  # why nothing was chosen
    theta: float
    accuracy_floor: float
    features: Features
    candidates: list[Verdict]


def explain(job: Job, admission: Admission) -> Explanation:
    ticket, assessment = admission.admit(job)
    candidates = [verdict(assessment, row) for row in ranked_rows(assessment)]
    possible = assessment.allowed.any()
    return Explanation(
        chosen=Choice(candidates[0].node, candidates[0].model) if possible else None,
        refusal=None if possible else refusals.refusal(job.request, assessment).message,
        theta=ticket.theta,
        accuracy_floor=round(assessment.floor.item(0), 6),
        features=job.features,
        candidates=candidates,
    )
