"""The fields that ask for thinking. Each server has its own, and clients send them to any route."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from lmedge_predictors.request import Think
from lmedge_proxy.api.bodies.decoding import Name, ignore, word
from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.translation.ollama_options import OllamaOptions, Whole
from lmedge_proxy.errors import invalid

EFFORTS: dict[str, Think] = {
    "none": False,
    "minimal": "low",
    "low": "low",
    "medium": "medium",
    "high": "high",
    "xhigh": "max",
    "max": "max",
    "ultra": "max",
}
_WORDS: dict[str, Think | None] = {
    **EFFORTS,
    **dict.fromkeys(("true", "on", "yes", "1", "enabled", "adaptive"), True),
    **dict.fromkeys(("false", "off", "no", "0", "disable", "disabled", "between_tools"), False),
    **dict.fromkeys(("", "auto", "default"), None),
}
# These ask for so little that they do not make `auto` prefer a tag that thinks.
_SLIGHT = ("minimal", "adaptive")

_Switch = bool | int | Name


class Reasoning(Fields):
    """OpenAI's and OpenRouter's `reasoning`, and Anthropic's and DeepSeek's `thinking`."""

    SYNONYMS: ClassVar[Mapping[str, str]] = {"max_tokens": "budget_tokens"}
    HARMLESS: ClassVar[frozenset[str] | None] = frozenset({"generate_summary", "context"})

    type: Name | None = None
    enabled: bool | None = None
    effort: Name | None = None
    budget_tokens: Whole | None = None
    summary: Any = None
    display: Any = None


class _TemplateArguments(Fields):
    """The `chat_template_kwargs` of vLLM and llama.cpp."""

    SYNONYMS: ClassVar[Mapping[str, str]] = {"thinking": "enable_thinking"}
    HARMLESS: ClassVar[frozenset[str] | None] = frozenset()

    enable_thinking: _Switch | None = None
    reasoning_effort: Name | None = None


class ThinkingFields(OllamaOptions, kw_only=True):
    SYNONYMS: ClassVar[Mapping[str, str]] = {**OllamaOptions.SYNONYMS, "reasoning_budget": "thinking_budget"}
    # On Ollama's own routes, `think` and `options` win over the other APIs' fields for the same things.
    IS_NATIVE: ClassVar[bool] = False

    think: _Switch | None = None
    thinking: _Switch | Reasoning | None = None
    enable_thinking: _Switch | None = None
    chat_template_kwargs: _TemplateArguments | None = None
    reasoning: _Switch | Reasoning | None = None
    reasoning_effort: _Switch | None = None
    thinking_budget: Whole | None = None


class Thinking(NamedTuple):
    think: Think | None
    word: str = ""  # as the client put it
    param: str = ""

    @property
    def is_preferred(self) -> bool:
        return self.word not in _SLIGHT


def read_thinking(body: ThinkingFields, options: ThinkingFields | None) -> Thinking:
    """The first switch decides whether the model thinks, and the first level how much."""
    given = [*_given(body, ""), *(_given(options, "options.") if options else ())]
    wishes = [wish for param, value in given if (wish := _wish(body, param, value)).think is not None]
    if not wishes:
        return Thinking(None)
    first = next((wish for wish in wishes if body.IS_NATIVE and wish.param == "think"), wishes[0])
    if other := next((wish for wish in wishes if bool(wish.think) != bool(first.think)), None):
        note(f"{other.param} was ignored, because {first.param} says otherwise.")
    if not first.think:
        return first
    if budget := next((wish for wish in wishes if "budget" in wish.param and wish.think), None):
        note(f"{budget.param} is not enforced, because Ollama has no budget for thinking.")
    return next((wish for wish in (first, *wishes) if isinstance(wish.think, str)), first)


def _given(fields: ThinkingFields, prefix: str) -> Iterator[tuple[str, _Switch]]:
    """In order of precedence. Agents send an effort by default, so `enable_thinking`, which a user sets, is earlier."""
    arguments = fields.chat_template_kwargs or _TemplateArguments()
    thinking, reasoning = _as_object(fields.thinking), _as_object(fields.reasoning)
    asked = {
        "thinking": thinking.type if thinking.enabled is None else thinking.enabled,
        "enable_thinking": fields.enable_thinking,
        "chat_template_kwargs.enable_thinking": arguments.enable_thinking,
        "reasoning": reasoning.type if reasoning.enabled is None else reasoning.enabled,
        "reasoning.effort": reasoning.effort,
        "reasoning_effort": fields.reasoning_effort,
        "thinking.effort": thinking.effort,
        "chat_template_kwargs.reasoning_effort": arguments.reasoning_effort,
        "think": fields.think,
        "thinking.budget_tokens": _budget(thinking.budget_tokens),
        "reasoning.budget_tokens": _budget(reasoning.budget_tokens),
        "thinking_budget": _budget(fields.thinking_budget),
    }
    return ((prefix + param, value) for param, value in asked.items() if value is not None)


def _as_object(given: _Switch | Reasoning | None) -> Reasoning:
    if isinstance(given, Reasoning):
        return given
    return Reasoning(enabled=bool(given)) if isinstance(given, int) else Reasoning(type=given)


def _budget(tokens: float | None) -> bool | None:
    """A budget of 0 turns thinking off, and a negative one leaves it to the model."""
    return None if tokens is None or tokens < 0 else tokens > 0


def _wish(body: ThinkingFields, param: str, value: _Switch) -> Thinking:
    if not isinstance(value, str):
        return Thinking(bool(value), param=param)
    if (said := word(value)) not in _WORDS:
        error = invalid(param, f"must be true, false or one of {', '.join(EFFORTS)}")
        if body.is_strict(param):
            raise error
        ignore(error)
    return Thinking(_WORDS.get(said), said, param)
