"""How a node reads prompts: how many it keeps cached, and the time that any prompt takes it, however short."""

from collections.abc import Iterator, Sequence
from statistics import fmean, median
from typing import NamedTuple

from lmedge_lab.prompt_text import CHARS_PER_TOKEN, Prompt, PromptCache
from lmedge_lab.replay.filler import rendered
from lmedge_lab.replay.history import Ran
from lmedge_lab.replay.requests import Request
from lmedge_lab.simulation.outcomes import answer_text
from lmedge_predictors.tag import Tag
from lmedge_router.state.conversations import MOST_SPARE

# A line through prompts that differ by less than this factor would mostly follow noise.
_LEAST_SPREAD = 1.5


class Sample(NamedTuple):
    tag: Tag
    units: float  # tokens, or 1 for a load
    took_s: float


class Prefill(NamedTuple):
    spare_prompts: int
    fixed_s: float
    samples: list[Sample]  # the tokens that were not cached, and their time beyond the fixed part
    error_s: float


def fit_prefill(requests: Sequence[Request], others: Sequence[Ran], slots: int) -> Prefill:
    """No server tells the size of its cache, so one of only the slots and a larger one are both tried.

    The better one is that nearer to the node's counts of cached tokens, or if it gives none, to its times.
    """
    whole = [_sample(ran, ran.observations.prompt_tokens or 1) for ran in others if ran.shows_speed]
    fits = []
    for spare in (0, MOST_SPARE):
        read = list(_uncached(requests, slots + spare))
        fit = _fit(spare, [*(_sample(ran, tokens) for ran, tokens in read), *whole])
        fits.append((sum(_miscount(ran, tokens) for ran, tokens in read), fit.error_s, fit))
    return min(fits)[-1]


def _miscount(ran: Ran, uncached: int) -> int:
    seen = ran.observations
    return 0 if seen.cached_tokens is None else abs((seen.prompt_tokens or 0) - seen.cached_tokens - uncached)


def _sample(ran: Ran, tokens: int) -> Sample:
    return Sample(ran.tag, tokens, ran.observations.prefill_s or 0)


def _uncached(requests: Sequence[Request], prompts_kept: int) -> Iterator[tuple[Ran, int]]:
    caches: dict[str, PromptCache] = {}
    for request in sorted(requests, key=lambda request: request.ran.placed_at):
        ran, text = request.ran, rendered(request.messages)
        if ran.loading_s or ran.tag.weights not in caches:
            caches[ran.tag.weights] = PromptCache(prompts_kept)
        cache = caches[ran.tag.weights]
        if ran.shows_speed:
            yield ran, cache.uncached_tokens(Prompt(text, request.prompt_tokens), CHARS_PER_TOKEN)
        cache.remember(text + answer_text(request.number, request.answer_tokens))


def _fit(spare_prompts: int, samples: Sequence[Sample]) -> Prefill:
    """The line goes through the medians of the shortest third and of the longest, so that a stall does not bend it."""
    points = sorted((each.units * each.tag.active_billions, each.took_s) for each in samples)
    third = max(len(points) // 3, 1)
    (short, short_s), (long, long_s) = (
        map(median, zip(*part, strict=True)) for part in (points[:third], points[-third:])
    )
    fixed_s = 0.0
    if long > _LEAST_SPREAD * short and long_s > short_s:
        fixed_s = max(short_s - short * (long_s - short_s) / (long - short), 0)
    error_s = fmean(abs(fixed_s + work * (long_s - fixed_s) / long - took_s) for work, took_s in points)
    rest = [each._replace(took_s=max(each.took_s - fixed_s, 0)) for each in samples]
    return Prefill(spare_prompts, fixed_s, rest, error_s)
