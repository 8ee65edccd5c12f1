"""The fields in which a chat completion or a response asks for thinking."""

from typing import NamedTuple

from msgspec import Struct

from lmedge_predictors.request import Think
from lmedge_proxy.api.bodies.decoding import Name
from lmedge_proxy.api.openai.shared_fields import SharedFields
from lmedge_proxy.errors import invalid

_EFFORTS: dict[str, Think] = {
    "none": False,
    "minimal": "low",
    "low": "low",
    "medium": "medium",
    "high": "high",
    "xhigh": "max",
    "max": "max",
    "ultra": "max",
}


class _Reasoning(Struct):
    effort: Name | None = None
    summary: str | None = None


# Open WebUI passes a chat's parameters on as they are, to either route.
class ThinkingFields(SharedFields, kw_only=True):
    reasoning: _Reasoning | None = None
    reasoning_effort: Name | None = None
    think: bool | Name | None = None


class Thinking(NamedTuple):
    think: Think | None
    effort: str | None = None  # in the client's word

    @property
    def is_required(self) -> bool:
        return self.effort != "minimal"


def read_thinking(body: ThinkingFields) -> Thinking:
    asked = {
        "reasoning.effort": body.reasoning and body.reasoning.effort,
        "reasoning_effort": body.reasoning_effort,
        "think": body.think,
    }
    for param, given in asked.items():
        if isinstance(given, bool):
            return Thinking(given)
        if given:
            if (effort := given.lower()) not in _EFFORTS:
                raise invalid(param, f"must be one of {', '.join(_EFFORTS)}")
            return Thinking(_EFFORTS[effort], effort)
    return Thinking(None)
