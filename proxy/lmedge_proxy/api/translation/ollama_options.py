"""Ollama's own options, as clients send them. A value of the wrong type would be a 500 on the node."""

import re
from typing import Annotated, Any

from msgspec import Meta, Struct

from lmedge_proxy.api.bodies.decoding import Name, decode_object
from lmedge_proxy.errors import invalid

Whole = Annotated[int, Meta(ge=-(2**31), le=2**31 - 1)]
Real = Annotated[float, Meta(ge=-1e9, le=1e9)]
Share = Annotated[float, Meta(ge=0, le=1)]
KeepAlive = float | Annotated[str, Meta(max_length=64)]

# Thirty years. Ollama counts nanoseconds in 64 bits, which ten times this would overflow.
_LONGEST_S = 1e9
_DURATION = re.compile(r"[-+]?(\d+(\.\d*)?(ns|us|µs|ms|s|m|h))+", re.ASCII)
_SECONDS = re.compile(r"[-+]?\d{1,15}(\.\d+)?", re.ASCII)


class OllamaOptions(Struct, kw_only=True):
    temperature: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    top_p: Share | None = None
    top_k: Whole | None = None
    min_p: Share | None = None
    typical_p: Real | None = None
    tfs_z: Real | None = None
    seed: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | None = None
    # A node looks for each of them after every token.
    stop: Name | Annotated[list[Name], Meta(max_length=256)] | None = None
    presence_penalty: Real | None = None
    frequency_penalty: Real | None = None
    repeat_penalty: Real | None = None
    repeat_last_n: Whole | None = None
    mirostat: Whole | None = None
    mirostat_eta: Real | None = None
    mirostat_tau: Real | None = None
    num_keep: Whole | None = None
    num_predict: Whole | None = None
    num_ctx: Annotated[int, Meta(ge=0, le=2**31 - 1)] | None = None
    num_batch: Whole | None = None
    num_gpu: Whole | None = None
    main_gpu: Whole | None = None
    num_thread: Whole | None = None
    use_mmap: bool | None = None
    use_mlock: bool | None = None
    draft_num_predict: Whole | None = None


def given_options(*sources: OllamaOptions | None) -> dict[str, Any]:
    """The options that were set. A later source wins."""
    options = {
        name: value
        for source in filter(None, sources)
        for name in OllamaOptions.__struct_fields__
        if (value := getattr(source, name)) is not None
    }
    stop = options.pop("stop", [])
    # An empty list would replace the Modelfile's stop words, and an empty word would stop at once.
    if words := [word for word in ([stop] if isinstance(stop, str) else stop) if word]:
        options["stop"] = words
    return options


def read_keep_alive(value: float | str | None) -> float | str | None:
    if value is None or (isinstance(value, str) and _DURATION.fullmatch(value)):
        return value
    # Open WebUI sends "-1" as text, which Ollama refuses for having no unit.
    if not isinstance(value, str) or _SECONDS.fullmatch(value):
        return min(max(float(value), -_LONGEST_S), _LONGEST_S)
    if value:
        raise invalid("keep_alive", 'must be seconds, or a duration such as "10m"')
    return None


def read_format(value: str | dict[str, Any] | None) -> Any:
    if not isinstance(value, str) or value in ("", "json"):
        return value or None
    return decode_object(value, "format", 'must be "json" or a JSON schema')
