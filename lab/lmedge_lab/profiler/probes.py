"""The three timing probes: what each sends, and what its trace shows."""

import random
from typing import NamedTuple

from lmedge_lab.profiler.generated.vocabulary import WORDS
from lmedge_lab.profiler.progress import ProbeKind, Timed
from lmedge_proxy.registry.trace import Observations

# Probes come out of the budget for questions, so each is sized to take about this long.
_AIM_S = 3.0
_DECODE_TOKENS = (16, 128)
_PREFILL_TOKENS = (160, 1_500)
_LOAD_TOKENS = 8


class Probe(NamedTuple):
    prompt: str
    max_tokens: int


def make_probe(kind: ProbeKind, load: Timed | None, window: int) -> Probe:
    """`load` is the first probe's result, which gives a rough idea of the node's pace."""
    # Ollama reuses any prefix that it has seen, so no two probes may start alike.
    opening = f"{random.randrange(10**9)} is the number of this note."
    story = f"{opening} Write a story of 500 words about a {random.choice(WORDS)}."
    if kind == "load":
        return Probe(story, _LOAD_TOKENS)
    if kind == "decode":
        return Probe(story, _sized(load.decode_tokens_s if load else None, *_DECODE_TOKENS))
    # A word is one token in most vocabularies, and two in small ones.
    words = min(_sized(load.prefill_tokens_s if load else None, *_PREFILL_TOKENS), window // 3)
    return Probe(f"{opening} {' '.join(random.choices(WORDS, k=words))}\n\nDescribe this list at length.", 1)


def read_probe(digest: str, node: str, kind: ProbeKind, observed: Observations, cold: bool) -> Timed:
    return Timed(
        digest,
        node,
        kind,
        load_s=observed.load_s if cold else None,
        prefill_tokens_s=_rate(observed.prompt_tokens, observed.prefill_s),
        decode_tokens_s=_rate(observed.response_tokens, observed.decode_s) if kind != "prefill" else None,
    )


def _sized(tokens_s: float | None, least: int, most: int) -> int:
    return max(least, min(most, round((tokens_s or 0) * _AIM_S)))


def _rate(tokens: int | None, seconds: float | None) -> float | None:
    return round(tokens / seconds, 2) if tokens and seconds else None
