"""Layer 1: what can be said from a tag's listing alone, before anything has been measured.

The accuracy and length figures are set by eye from published results (ZeroEval, MMLU-Pro, and GGUF
quantization studies); docs/routing.md credits them. They know a tag's size, not its family.
"""

import math
import re

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.features.kinds import Kind
from lmedge_predictors.tag import Tag

# Faster than almost any real node, so that a node never measured gets work, and so gets measured.
DECODE_GB_S = 500.0
PREFILL_RATE = 20_000.0  # tokens/s x billions of parameters
LOAD_GB_S = 10.0

CPU_CORES = 4.0
GPU_FEEDER_CORES = 1.0
BYTES_PER_TOKEN = 3.6
IMAGE_TOKENS = 768
TEMPLATE_TOKENS = 16
MESSAGE_TOKENS = 5

# Log-odds of a right answer from an unquantized 8B model, and their gain as the size doubles.
_SKILL: dict[Kind, tuple[float, float]] = {
    "maths": (1.2, 0.65),
    "code": (0.5, 0.55),
    "reasoning": (0.4, 0.45),
    "knowledge": (0.9, 0.42),
    "writing": (2.0, 0.35),
    "chat": (3.6, 0.35),
    "background": (3.4, 0.35),
}
_ANSWER_TOKENS: dict[Kind, float] = {
    "maths": 220,
    "code": 350,
    "reasoning": 300,
    "knowledge": 220,
    "writing": 380,
    "chat": 50,
    "background": 40,
}
_HARD_KINDS = ("maths", "code", "reasoning")

# Log-odds that an 8B model loses, by the leading digit of its quantization.
_QUANTIZATION_LOSS = {1: 1.6, 2: 0.5, 3: 0.18, 4: 0.04, 5: 0.02, 6: 0.01, 8: 0.002}


def accuracy(features: Features, tag: Tag, thinks: bool) -> float:
    at_8b, per_doubling = _SKILL[features.kind]
    log_odds = at_8b + per_doubling * math.log2(tag.billions / 8) - _quantization_loss(tag)
    if features.kind in _HARD_KINDS:
        # Longer problems have more steps to get wrong.
        log_odds -= 0.3 * min(max(math.log2((features.words + 1) / 50), -2), 2)
        log_odds += 0.6 * thinks
    return 1 / (1 + math.exp(-log_odds))


def answer_tokens(kind: Kind, thinks: bool) -> float:
    return _ANSWER_TOKENS[kind] * 3.5 + 100 if thinks else _ANSWER_TOKENS[kind]


def fixed_memory_bytes(tag: Tag) -> float:
    """The weights, and the buffers that come with them whatever the window."""
    return tag.file_bytes * 1.05 + 20e6


def stream_slowdown(others: float) -> float:
    """How many times slower a stream decodes beside `others`: batching shares each pass over the weights."""
    return 1 + 0.25 * others


def _quantization_loss(tag: Tag) -> float:
    match = re.search(r"(?:Q|FP|F)(\d+)", tag.quantization.upper())
    bits = int(match[1]) if match else int(tag.file_bytes * 8 / tag.parameters)
    # Small models have less redundancy to lose.
    return _QUANTIZATION_LOSS.get(max(bits, 1), 0.0) * math.sqrt(8 / max(tag.billions, 0.5))
