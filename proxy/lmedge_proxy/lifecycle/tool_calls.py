"""Holds a node's answer to what the request said about tools, which not every server does."""

import secrets
from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_proxy.backends.faults import BadAnswer
from lmedge_proxy.events import Delta, Done, NodeEvent, Pulse


class _WrittenCall(msgspec.Struct):
    name: str
    arguments: dict[str, object] = {}


def with_new_id(call: ToolCall) -> ToolCall:
    return replace(call, id=f"call_{secrets.token_hex(8)}")


class ToolCallRules:
    def __init__(self, request: ChatRequest) -> None:
        self._request = request
        self._ids: set[str] = set()
        self._held_text: list[str] = []

    def apply(self, event: NodeEvent, node: str) -> Iterator[Delta | ToolCall | Done]:
        if isinstance(event, Pulse):
            return
        if isinstance(event, ToolCall):
            yield from self._call(event)
        elif isinstance(event, Done):
            if self._request.must_call_tool and not self._ids and event.reason == "stop":
                yield from self._call(self._written_call(node))
            yield replace(event, reason="tool_calls") if self._ids and event.reason == "stop" else event
        elif self._request.must_call_tool:
            # A forced call comes as text unless the model's template happens to use the same form.
            self._held_text.append(event.text)
            if event.reasoning:
                yield Delta(reasoning=event.reasoning)
        else:
            yield event

    def _call(self, call: ToolCall) -> Iterator[ToolCall]:
        if self._ids and not self._request.parallel_tool_calls:
            return
        if not call.id or call.id in self._ids:
            call = with_new_id(call)
        self._ids.add(call.id)
        yield call

    def _written_call(self, node: str) -> ToolCall:
        try:
            written = msgspec.json.decode("".join(self._held_text), type=_WrittenCall)
        except msgspec.DecodeError:
            written = None
        if written is None or all(written.name != tool.name for tool in self._request.tools):
            raise BadAnswer(node, "answered without the call that tool_choice requires", code="no_tool_call")
        return ToolCall("", written.name, written.arguments)
