"""The fields that chat completions and text completions both have."""

from typing import Any

from msgspec import Struct

from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields
from lmedge_proxy.api.openai.choices import ChoiceCount
from lmedge_proxy.api.translation.ollama_options import KeepAlive, OllamaOptions, Whole
from lmedge_proxy.errors import invalid, unsupported


class _StreamOptions(Struct):
    include_usage: bool | None = None


# Open WebUI sends Ollama's options at the top level, beside OpenAI's fields of the same names.
class SharedFields(OllamaOptions, kw_only=True):
    model: Name | None = None
    stream: bool | None = None
    stream_options: _StreamOptions | None = None
    max_tokens: Whole | None = None
    max_completion_tokens: Whole | None = None
    n: ChoiceCount | None = None
    lmedge: PreferenceFields | None = None
    options: OllamaOptions | None = None
    keep_alive: KeepAlive | None = None
    user: Any = None
    safety_identifier: Any = None
    logit_bias: Any = None
    moderation: Any = None

    def __post_init__(self) -> None:
        if self.logit_bias:
            raise unsupported("logit_bias", "logit_bias is not supported: Ollama has no such option.")
        if self.moderation:
            raise unsupported("moderation", "moderation is not supported: nothing here checks prompts or answers.")

    @property
    def wants_usage(self) -> bool:
        return bool(self.stream_options and self.stream_options.include_usage)


def read_model(body: SharedFields, default: str | None = None) -> str:
    if not (model := body.model or default):
        raise invalid("model", 'is required: "auto" lets LMEdge choose')
    return model


def read_max_tokens(body: SharedFields, num_predict: int | None) -> int | None:
    for param, limit in (("max_completion_tokens", body.max_completion_tokens), ("max_tokens", body.max_tokens)):
        # Clients of local servers send -1 for "no limit".
        if limit is not None and limit != -1:
            if limit < 1:
                raise invalid(param, "must be at least 1")
            return limit
    return num_predict if num_predict and num_predict > 0 else None
