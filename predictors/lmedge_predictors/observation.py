"""What one finished generation showed. Every layer learns from these alone."""

import zlib
from collections.abc import Iterable

from msgspec import Struct, field

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.tag import Tag


class Timings(Struct, frozen=True):
    """The account of a generation. A time or a length that is not known is zero."""

    prompt_tokens: int = 0
    answer_tokens: int = 0
    load_s: float = 0.0
    prefill_s: float = 0.0
    decode_s: float = 0.0
    total_s: float = 0.0
    cached_tokens: int | None = None  # those of the prompt that it did not read again. None if it does not say.


class Observation(Struct, frozen=True):
    features: Features
    tag: Tag
    timings: Timings = field(default_factory=Timings)
    node: str | None = None
    seq: int | None = None  # its place in the registry, or None if it has only just happened
    label_seq: int = 0  # the same for a label that came later
    thinks: bool = False
    profiling: bool = False
    correct: bool | None = None
    cold: bool = False  # the model was expected to load
    other_streams: float = 0  # on its node, as a mean over the answer
    slowdown: float = 1.0  # what others' work on the node was expected to cost it
    cut_short: bool = False  # by a token limit, so the answer's own length is unknown
    window: int | None = None
    memory_bytes: int | None = None
    gpu_bytes: int | None = None
    compute_cores: float | None = None
    label_run: str = ""  # the import or profile run that gave the label, if it is known


def in_learning_order(rows: Iterable[Observation]) -> list[Observation]:
    """Imported rows first, and mixed. Files are often sorted, and a running estimate would follow their tail."""
    return sorted(
        rows, key=lambda row: 2**32 if row.tag.digest else zlib.crc32(f"{row.seq} {row.features.prompt_hash}".encode())
    )
