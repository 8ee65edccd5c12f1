"""Ollama's own options, as clients send them. A value of the wrong type would be a 500 on the node."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from lmedge_proxy.api.bodies.decoding import MOST_NAME_CHARS
from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.errors import invalid

# The bounds keep out infinity and NaN.
Real = Annotated[float, Meta(ge=-1e308, le=1e308)]
# Ollama drops the fraction of an option that is a whole number.
Whole = int | Real
KeepAlive = Real | Annotated[str, Meta(max_length=64)]

MOST_WHOLE = 2**31 - 1
# A node looks for each stop word after every token.
_MOST_STOP_WORDS = 256
_RANGES: dict[str, tuple[float, float]] = {
    "temperature": (0, 1e9),
    "top_p": (0, 1),
    "min_p": (0, 1),
    "seed": (-(2**63), 2**63 - 1),
    "num_ctx": (0, MOST_WHOLE),
}
# Thirty years. Ollama counts nanoseconds in 64 bits, which ten times this would overflow.
_LONGEST_S = 1e9
_DURATION = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(ns|[uµμ]s|ms|s|m|h))+", re.ASCII)
_SECONDS = re.compile(r"[-+]?\d{1,15}(\.\d+)?", re.ASCII)


class OllamaOptions(Fields, kw_only=True):
    SYNONYMS: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(
            ("max_tokens", "max_completion_tokens", "max_output_tokens", "max_new_tokens", "n_predict"), "num_predict"
        ),
        "repetition_penalty": "repeat_penalty",
        "stop_sequences": "stop",
        "random_seed": "seed",
    }
    # Older releases of Ollama had these, and libraries still send their defaults.
    HARMLESS: ClassVar[frozenset[str] | None] = frozenset(
        {"numa", "low_vram", "f16_kv", "logits_all", "vocab_only", "embedding_only", "penalize_newline"}
    )

    temperature: Real | None = None
    top_p: Real | None = None
    top_k: Whole | None = None
    min_p: Real | None = None
    typical_p: Real | None = None
    tfs_z: Real | None = None
    seed: Whole | None = None
    stop: str | list[Any] | None = None
    presence_penalty: Real | None = None
    frequency_penalty: Real | None = None
    repeat_penalty: Real | None = None
    repeat_last_n: Whole | None = None
    mirostat: Whole | None = None
    mirostat_eta: Real | None = None
    mirostat_tau: Real | None = None
    num_keep: Whole | None = None
    num_predict: Whole | None = None
    num_ctx: Whole | None = None
    num_batch: Whole | None = None
    num_gpu: Whole | None = None
    main_gpu: Whole | None = None
    num_thread: Whole | None = None
    use_mmap: bool | None = None
    use_mlock: bool | None = None
    draft_num_predict: Whole | None = None


# Ollama itself fails on a wrong value in these. It no longer reads the others.
CHECKED_OPTIONS = frozenset(OllamaOptions.__struct_fields__) - {
    "tfs_z",
    "mirostat",
    "mirostat_eta",
    "mirostat_tau",
    "use_mlock",
}
_WHOLE_OPTIONS = {name for name, kind in OllamaOptions.__annotations__.items() if kind == Whole | None}


def given_options(*sources: OllamaOptions | None) -> dict[str, Any]:
    """The options that were set. A later source wins."""
    options = {
        name: value
        for source in filter(None, sources)
        for name in OllamaOptions.__struct_fields__
        if (value := getattr(source, name)) is not None
    }
    stop = options.pop("stop", [])
    options = {name: _in_range(name, value) for name, value in options.items()}
    # An empty list would replace the Modelfile's stop words.
    if words := _stop_words([stop] if isinstance(stop, str) else stop):
        options["stop"] = words
    return options


def _stop_words(given: list[Any]) -> list[str]:
    if any(word is not None and not isinstance(word, str) for word in given):
        note("Entries of stop that are not text were ignored.")
    # An empty word would stop the answer at once.
    words = [word for word in given if word and isinstance(word, str)]
    if len(words) > _MOST_STOP_WORDS or any(len(word) > MOST_NAME_CHARS for word in words):
        raise invalid("stop", f"may have {_MOST_STOP_WORDS} entries of {MOST_NAME_CHARS:,} characters at most")
    return words


def _in_range(name: str, value: float) -> float:
    least, most = _RANGES.get(name, (-MOST_WHOLE - 1, MOST_WHOLE))
    if not least <= value <= most:
        value = min(max(value, least), most)
        note(f"{name} was out of range, so {value:g} was used.")
    return int(value) if name in _WHOLE_OPTIONS else value


def read_keep_alive(value: float | str | None) -> float | str | None:
    if value is None or (isinstance(value, str) and _DURATION.fullmatch(value)):
        return value
    # Open WebUI sends "-1" as text, which Ollama refuses for having no unit.
    if not isinstance(value, str) or _SECONDS.fullmatch(value):
        return min(max(float(value), -_LONGEST_S), _LONGEST_S)
    if value:
        raise invalid("keep_alive", 'must be seconds, or a duration such as "10m"')
    return None
