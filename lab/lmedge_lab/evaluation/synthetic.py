"""Generated traces in which all five targets hold something that only trees can learn."""

import math
import random
from collections.abc import Mapping, Sequence

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_predictors.outcomes import probability
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.registry.trace import Observations, Trace

HARD_WORD = "quaternion"
_SYLLABLES = [start + vowel for start in "bdfgklmnprstv" for vowel in "aeiou"]
_WORDS = [first + second for first in _SYLLABLES for second in _SYLLABLES[::2]]
_COMMON = ("the", "of", "and", "is", "what", "to", "how", "many", "12", "300")


def synthetic_prompt(chance: random.Random, words: int) -> str:
    picked = (chance.choice(_COMMON if chance.random() < 0.4 else _WORDS) for _ in range(words))
    return " ".join(word + "." * (chance.random() < 0.07) for word in picked) + "?"


def synthetic_traces(nodes: Mapping[str, Sequence[str]], rows: int, prompts: int, seed: int = 0) -> list[Trace]:
    """A prompt that has HARD_WORD is harder, most of all for small tags, and gets longer answers. Long answers
    are slower for each token, and take more memory and cores."""
    chance = random.Random(seed)
    texts = [f"{HARD_WORD} " * (i % 2) + synthetic_prompt(chance, chance.randint(15, 120)) for i in range(prompts)]
    pairs = [(node, model) for node, models in nodes.items() for model in models]
    traces = []
    for i in range(rows):
        text, (node, model) = chance.choice(texts), chance.choice(pairs)
        features, tag, hard = features_of(text), tag_from_name(model), HARD_WORD in text
        tokens = round(math.exp(chance.gauss(4.5 + 1.5 * hard, 0.3)))
        strain = (1 + tokens / 500) * math.exp(chance.gauss(0, 0.02))
        seen = Observations(
            prompt_tokens=features.prompt_tokens,
            response_tokens=tokens,
            prefill_s=features.prompt_tokens * tag.billions / 500,
            decode_s=tokens * tag.read_gb / 40 * strain,
            memory_bytes=round(tag.file_bytes * strain),
            compute_cores=2 * strain,
        )
        correct = chance.random() < probability(3 - 4 * hard + (0.05 + 0.6 * hard) * math.log2(tag.billions / 3))
        traces.append(
            Trace(
                f"synthetic-{seed}-{i}", float(i), "import", source="import", model=model, node=node,
                correct=correct, outcome="ok", features=features, observations=seen,
            )
        )  # fmt: skip
    return traces
