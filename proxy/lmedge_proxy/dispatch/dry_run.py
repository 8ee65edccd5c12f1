"""What can be said of a request without queueing it."""

from msgspec import Struct

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.lifecycle.job import Client, Job


class PromptSize(Struct):
    tokens: int
    model: str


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
