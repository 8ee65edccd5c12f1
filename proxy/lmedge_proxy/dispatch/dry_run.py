"""What would happen to a request if it arrived now, worked out without queueing it."""

from msgspec import Struct

from lmedge_predictors.features.extraction import Features
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.lifecycle import refusals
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


def explain(dispatcher: Dispatcher, job: Job) -> Explanation:
    estimate = dispatcher.dry_run(job)
    candidates, possible = scored_candidates(estimate), estimate.allowed.any()
    return Explanation(
        chosen=Choice(candidates[0].node, candidates[0].model) if possible else None,
        refusal=None if possible else refusals.refusal(job.request, estimate).message,
        theta=estimate.ticket.theta,
        accuracy_floor=round(estimate.floor, 6),
        features=job.features,
        candidates=candidates,
    )


def count_tokens(dispatcher: Dispatcher, job: Job) -> dict[str, object]:
    """The estimate for the tag that would answer now. If none would, the largest among the tags asked for."""
    # Admission may shorten the job's prompt, and the count is of the whole.
    request, features = job.request, job.features
    estimate = dispatcher.dry_run(job)
    keys = (key,) if (key := estimate.chosen_tag()) else estimate.ticket.predictions.tags
    tags = [dispatcher.cluster.tags[key] for key in keys]
    counts = dispatcher.learner.predictor.predict(request, features, tags).prompt_tokens
    tokens, model = max(zip(counts, (tag.name for tag in tags), strict=True))
    return {"input_tokens": max(round(tokens), 1), "lmedge": {"model": model, "estimate": True}}
