"""The fields that every route that generates accepts, whichever API they come from, and the request that they make."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields, ignore, read_preferences
from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.api.translation.formats import FormatFields, read_format, read_format_object, strictest
from lmedge_proxy.api.translation.ollama_options import MOST_WHOLE, KeepAlive, Whole, given_options, read_keep_alive
from lmedge_proxy.api.translation.thinking import Thinking, ThinkingFields, read_thinking
from lmedge_proxy.errors import RequestError, invalid

_Value = TypeVar("_Value")

# These concern a provider's billing, storage or caches, or a client's own records.
HARMLESS = frozenset(
    {
        *("store", "metadata", "service_tier", "speed", "inference_geo", "client_metadata", "fallbacks"),
        *("cache_control", "cache_prompt", "prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"),
        *("prediction", "stream_options", "max_tool_calls", "anthropic_version", "anthropic_beta", "betas"),
        *("user", "safety_identifier", "id", "chat_id", "session_id", "request_id"),
    }
    | (ThinkingFields.HARMLESS or frozenset())
)
# A wrong value in these is an error on every route. Each route adds those that Ollama itself checks there.
STRICT = frozenset({"model", "stream", "lmedge"})


# Open WebUI sends Ollama's options at the top level, beside OpenAI's fields of the same names.
class CommonFields(ThinkingFields, kw_only=True):
    SYNONYMS: ClassVar[Mapping[str, str]] = {
        **ThinkingFields.SYNONYMS,
        **dict.fromkeys(("guided_json", "json_schema"), "format"),
    }
    HARMLESS: ClassVar[frozenset[str] | None] = HARMLESS

    model: Name | None = None
    stream: bool | None = None
    max_output_tokens: Whole | None = None
    max_completion_tokens: Whole | None = None
    max_tokens: Whole | None = None
    format: str | dict[str, Any] | None = None
    response_format: FormatFields | None = None
    options: ThinkingFields | None = None
    keep_alive: KeepAlive | None = None
    lmedge: PreferenceFields | None = None


def common_request(
    body: CommonFields, headers: Mapping[str, str], user: object = None, default_model: str | None = None
) -> tuple[ChatRequest, Thinking]:
    """The request still lacks its messages. `user` is the dialect's own field for that."""
    if not (model := body.model or default_model):
        raise invalid("model", 'is required: "auto" lets LMEdge choose')
    options = given_options(body, body.options) if body.IS_NATIVE else given_options(body.options, body)
    thinking = read_thinking(body, body.options)
    max_tokens = _max_tokens(body, options)
    min_window = options.pop("num_ctx", None)
    request = ChatRequest(
        model=model,
        messages=(),
        format=strictest(
            read_format_object(body.response_format, "response_format"), _checked(body, "format", read_format)
        ),
        think=thinking.think,
        prefers_thinking=thinking.is_preferred,
        max_tokens=max_tokens,
        min_window=min_window,
        options=options,
        keep_alive=_checked(body, "keep_alive", read_keep_alive),
        preferences=read_preferences(body.lmedge, headers, user),
    )
    return request, thinking


def _max_tokens(body: CommonFields, options: dict[str, Any]) -> int | None:
    """Takes `num_predict` out of the options, unless it is there to lift a Modelfile's limit."""
    if body.IS_NATIVE and "num_predict" in options:
        return options.pop("num_predict") if options["num_predict"] > 0 else None
    num_predict = options.pop("num_predict", 0)
    for param in ("max_output_tokens", "max_completion_tokens", "max_tokens"):
        if (limit := getattr(body, param)) is None:
            continue
        if limit >= 1:
            return min(int(limit), MOST_WHOLE)
        # Clients of local servers send -1 for no limit. Those in Go and Java send 0 when none was set.
        if limit != -1:
            note(f"{param} is below 1, which was taken to mean no limit.")
    return num_predict if num_predict > 0 else None


def _checked(body: CommonFields, name: str, read: Callable[[Any], _Value | None]) -> _Value | None:
    try:
        return read(getattr(body, name))
    except RequestError as error:
        if body.is_strict(name) or error.code == "limit_exceeded":
            raise
        ignore(error)
    return None
