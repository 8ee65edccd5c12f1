"""What would happen to a request if it arrived now, worked out without queueing it."""

from msgspec import Struct

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.lifecycle.job import Client, Job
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


class PromptSize(Struct):
    tokens: int
    model: str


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


def prompt_size(dispatcher: Dispatcher, request: ChatRequest, owner: str, client: Client) -> PromptSize:
    """The estimate for the tag that would answer now. If none would, the largest among the tags asked for."""
    job = Job("count", owner, dispatcher.scheduler.buffer.now(), request, client)
    # Admission may shorten the job's prompt, and the count is of the whole.
    features = job.features
    ticket = dispatcher.admission.admit(job).ticket
    estimate = dispatcher.scheduler.forecast(ticket)
    row = estimate.first_choice()
    keys = ticket.predictions.tags if row is None else (estimate.candidates.pairs[row][1].key,)
    tags = [dispatcher.cluster.tags[key] for key in keys]
    counts = dispatcher.learner.predictor.predict(request, features, tags).prompt_tokens
    tokens, model = max(zip(counts, (tag.name for tag in tags), strict=True))
    return PromptSize(max(round(tokens), 1), model)
