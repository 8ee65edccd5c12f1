"""Neutral events in, a chat completion's bytes out, as a stream of chunks or whole.

No chunk lacks choices but the usage chunk, which is sent once and only when asked for, since Open WebUI
adds up the usage of all chunks. A stream that fails ends in an error event, and never in [DONE].
"""

from collections.abc import Iterable
from typing import Any

import msgspec

from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.openai.errors import error_body
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Event, Finished, Logprob, Started


class StreamedReply:
    def __init__(self, request_id: str, created: float, include_usage: bool) -> None:
        self._head = _head(request_id, created, "chat.completion.chunk")
        self._include_usage = include_usage
        self._calls = 0

    def write(self, events: Iterable[Event]) -> bytes:
        return b"".join(map(self._write, events))

    def _write(self, event: Event) -> bytes:
        match event:
            case Delta():
                delta = _reasoning(event.reasoning) | ({"content": event.text} if event.text else {})
                return self._chunk(delta, logprobs=_logprobs([event]))
            case Started():
                self._head["model"] = event.model
                return self._chunk({"role": "assistant", "content": ""})
            case ToolCall():
                self._calls += 1
                return self._chunk({"tool_calls": [{"index": self._calls - 1, **_tool_call(event)}]})
            case Finished():
                last = self._chunk({}, event.reason, lmedge=event.report)
                usage = self._data(choices=[], usage=_usage(event)) if self._include_usage else b""
                return last + usage + b"data: [DONE]\n\n"

    def _chunk(self, delta: dict[str, Any], reason: str | None = None, logprobs: Any = None, **more: Any) -> bytes:
        return self._data(choices=[{"index": 0, "delta": delta, "logprobs": logprobs, "finish_reason": reason}], **more)

    def _data(self, **fields: Any) -> bytes:
        return b"data: %b\n\n" % _escape_line_breaks(msgspec.json.encode(self._head | fields))


def error_event(error: RequestError) -> bytes:
    return b"data: %b\n\n" % error_body(error)


def whole_reply(request_id: str, created: float, events: list[Event], finished: Finished) -> bytes:
    deltas = [event for event in events if isinstance(event, Delta)]
    calls = [_tool_call(event) for event in events if isinstance(event, ToolCall)]
    text = "".join(delta.text for delta in deltas)
    message: dict[str, Any] = {"role": "assistant", "content": None if calls and not text else text, "refusal": None}
    message |= _reasoning("".join(delta.reasoning for delta in deltas)) | ({"tool_calls": calls} if calls else {})
    choice = {"index": 0, "message": message, "logprobs": _logprobs(deltas), "finish_reason": finished.reason}
    fields = {"model": finished.report.model, "choices": [choice], "usage": _usage(finished), "lmedge": finished.report}
    return msgspec.json.encode(_head(request_id, created, "chat.completion") | fields)


def _head(request_id: str, created: float, kind: str) -> dict[str, Any]:
    return {"id": f"chatcmpl-{request_id.removeprefix('req_')}", "object": kind, "created": int(created)}


def _escape_line_breaks(data: bytes) -> bytes:
    """Clients that split a stream with str.splitlines, as httpx does, would cut an event at these."""
    if not data.isascii():
        for character in "\x85\u2028\u2029":
            data = data.replace(character.encode(), b"\\u%04x" % ord(character))
    return data


def _reasoning(text: str) -> dict[str, str]:
    """OpenAI has no such field. Clients look for one or the other of these."""
    return {"reasoning": text, "reasoning_content": text} if text else {}


def _tool_call(call: ToolCall) -> dict[str, Any]:
    function = {"name": call.name, "arguments": msgspec.json.encode(call.arguments).decode()}
    return {"id": call.id, "type": "function", "function": function}


def _logprobs(deltas: list[Delta]) -> dict[str, Any] | None:
    """Those of the content alone: the tokens of reasoning have no place in the list."""
    content = [
        {**_token(entry), "top_logprobs": [_token(rival) for rival in entry.top_logprobs]}
        for delta in deltas
        if delta.text or not delta.reasoning
        for entry in delta.logprobs or ()
    ]
    return {"content": content, "refusal": None} if content else None


def _token(entry: Logprob) -> dict[str, Any]:
    return {"token": entry.token, "logprob": entry.logprob, "bytes": entry.bytes}


def _usage(finished: Finished) -> dict[str, int]:
    prompt, answer = finished.timings.prompt_tokens, finished.timings.answer_tokens
    return {"prompt_tokens": prompt, "completion_tokens": answer, "total_tokens": prompt + answer}
