"""Tells the client wherever it got less than it asked for, so that nothing is dropped in silence."""

from collections.abc import Iterable, Iterator

from lmedge_config.model_names import tag_key
from lmedge_proxy.events import Done
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.placeholders import loses_calls, loses_images


def placement_notes(job: Job, attempt: Attempt, backend_notes: Iterable[str]) -> Iterator[str]:
    request, ticket, placement, tag = job.request, attempt.ticket, attempt.placement, attempt.tag
    yield from request.notes
    if job.dropped_messages:
        yield f"The {job.dropped_messages} oldest messages were dropped to fit the context window."
    if request.tools and "tools" not in tag.capabilities:
        yield f"The tools were dropped, because {tag.name} does not support tools."
    if loses_calls(request.messages, tag):
        yield f"Earlier tool calls and results were passed on as text, because {tag.name} does not support tools."
    if loses_images(request.messages, tag):
        yield f"Earlier images were replaced by placeholders, because {tag.name} does not support images."
    if request.think and "thinking" not in tag.capabilities:
        yield f"The reasoning effort was dropped, because {tag.name} does not support thinking."
    yield from backend_notes
    if (request.min_window or 0) > placement.window:
        yield f"num_ctx was lowered to {placement.window}, the largest window for {tag.name} on this node."
    if ticket.tag not in (None, tag.key):
        earlier = "The other choices are" if job.tag else "The tool call came"
        yield f"{earlier} from {ticket.tag}, which no node can run for this request now."
    if placement.out_of_reach and tag_key(placement.out_of_reach) != ticket.tag:
        yield f"{placement.out_of_reach} is the better choice, but its nodes are down, drained or failing."
    if placement.below_theta:
        yield "Accuracy was lowered beyond theta, within max_theta, to meet the deadline."


def answer_notes(job: Job, attempt: Attempt, done: Done) -> Iterator[str]:
    timings, window = done.timings, attempt.window
    if job.capped and done.reason == "length":
        yield f"This background task was limited to {job.request.max_tokens} tokens (see routing.task_tokens)."
    if not attempt.traits.sets_window:
        if done.reason == "length" and timings.prompt_tokens + timings.answer_tokens >= window - 1:
            yield f"The answer was cut short, because it filled the node's fixed window of {window} tokens."
    elif timings.prompt_tokens + timings.answer_tokens > window:
        yield (
            f"The answer outgrew the window of {window} tokens, so its end was written without the start of the "
            "conversation. Set num_ctx or max_tokens to make room."
        )
