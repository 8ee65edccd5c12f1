"""The neutral events of an answer: one Started, any number of Delta and ToolCall, then one Finished.

An answer that fails raises RequestError in place of Finished.
"""

from collections.abc import Awaitable, Callable
from typing import Literal, TypeAlias

from msgspec import Struct

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ToolCall

FinishReason = Literal["stop", "length", "tool_calls"]


class Logprob(Struct, frozen=True):
    token: str = ""
    logprob: float = 0.0
    bytes: list[int] | None = None
    top_logprobs: list["Logprob"] = []


class Started(Struct, frozen=True):
    node: str
    model: str
    prompt_tokens: int = 0  # an estimate


# A delta is part of no cycle, and counting one for each token would bring the garbage collector round much sooner.
class Delta(Struct, frozen=True, gc=False):
    text: str = ""
    reasoning: str = ""
    logprobs: list[Logprob] | None = None

    @property
    def text_logprobs(self) -> list[Logprob]:
        """Without those of reasoning, which have no place in OpenAI's lists."""
        return self.logprobs if self.logprobs and (self.text or not self.reasoning) else []


class Pulse(Struct, frozen=True):
    """The node has written a token that is not ready to be passed on, such as part of a tool call."""


class Done(Struct, frozen=True):
    """The node's last word. Dispatch turns it into Finished."""

    reason: FinishReason
    timings: Timings
    context: tuple[int, ...] = ()


class Report(Struct, frozen=True, omit_defaults=True):
    """The `lmedge` object of a reply."""

    id: str
    node: str
    model: str
    wait_s: float
    predicted_s: float
    actual_s: float
    notes: tuple[str, ...] = ()
    dropped_messages: int = 0
    cached: bool = False


class Finished(Struct, frozen=True):
    reason: FinishReason
    timings: Timings
    report: Report
    context: tuple[int, ...] = ()  # for a completion: the tokens of its prompt and answer


NodeEvent: TypeAlias = Delta | ToolCall | Pulse | Done
Event: TypeAlias = Started | Delta | ToolCall | Finished
# Is given the events of one read from the node, and holds the next read back for as long as it waits.
Take: TypeAlias = Callable[[list[Event]], Awaitable[None]]
