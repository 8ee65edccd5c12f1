"""The background tasks that Open WebUI sends beside each chat: titles, tags, follow-ups and the like."""

import re
from collections.abc import Callable

from msgspec.structs import replace

from lmedge_proxy.lifecycle.job import Job

# These are values of Open WebUI's {{TASK}}. The chat cannot go on until the first kinds are answered.
_AWAITED = ("query_generation", "image_prompt_generation")
# Nobody waits for these kinds. Any other task is a real answer.
_UNAWAITED = (
    "title_generation",
    "tags_generation",
    "follow_up_generation",
    "autocomplete_generation",
    "emoji_generation",
)
_AWAITED_PROMPT = re.compile("generating search queries|image generation task")
_OPENING_CHARS = 300
_HEAD_START_S = 0.5


def trim_background_task(job: Job, most_tokens: int) -> None:
    """A background task gets no thinking and few tokens, and most can wait. `priority: interactive` opts out."""
    request, preferences = job.request, job.request.preferences
    if job.is_background_task or preferences.priority == "interactive":
        return
    if preferences.task in (*_AWAITED, *_UNAWAITED):
        awaited = preferences.task in _AWAITED
    elif job.features.kind == "background":
        awaited = bool(_AWAITED_PROMPT.search(request.messages[-1].text[:_OPENING_CHARS]))
    else:
        return
    job.is_background_task, job.features = True, replace(job.features, kind="background")
    job.capped = not request.max_tokens or request.max_tokens > most_tokens
    priority = preferences.priority or (None if awaited else "background")
    job.request = replace(
        request,
        think=False,
        max_tokens=most_tokens if job.capped else request.max_tokens,
        # The task comes with its chat's id, but shares none of that chat's prompt, so the id is dropped.
        preferences=replace(preferences, priority=priority, conversation=None),
    )


def head_start_s(job: Job, is_loaded: Callable[[], bool]) -> float:
    """A title waits for the chat that follows it to load the model, or that would reload it with a wider window."""
    request = job.request
    if job.tickets > 1 or not job.is_background_task or request.preferences.priority != "background":
        return 0
    is_title = request.preferences.task == "title_generation" or "title" in request.messages[-1].text[:_OPENING_CHARS]
    return _HEAD_START_S if is_title and not is_loaded() else 0
