"""What one finished generation showed."""

from msgspec import Struct


class Timings(Struct, frozen=True):
    """Ollama's own account of a generation. It leaves out whatever is zero."""

    prompt_tokens: int = 0
    answer_tokens: int = 0
    load_s: float = 0.0
    prefill_s: float = 0.0
    decode_s: float = 0.0
    total_s: float = 0.0


class Observation(Struct, frozen=True):
    timings: Timings
    cold: bool = False  # the model was expected to load
    other_streams: int = 0
    cut_short: bool = False  # by a token limit, so the answer's own length is unknown
    opening: int = 0  # a hash of how the prompt begins: prompts that share it may share a cache
