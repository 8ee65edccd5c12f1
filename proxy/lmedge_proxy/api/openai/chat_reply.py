"""Neutral events in, a chat completion's choices out."""

from collections.abc import Iterable
from typing import Any

import msgspec

from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.dialect import Answer
from lmedge_proxy.api.openai.choices import ChoicesReply
from lmedge_proxy.api.translation.wire import encoded
from lmedge_proxy.events import Delta, Event, Finished, Logprob, Started


class ChatReply(ChoicesReply):
    id_prefix, whole_kind, chunk_kind = "chatcmpl-", "chat.completion", "chat.completion.chunk"

    def __init__(self, request_id: str, created: float, n: int, include_usage: bool) -> None:
        super().__init__(request_id, created, n, include_usage)
        self._calls: dict[int, int] = {}
        self._around_text: dict[int, tuple[bytes, bytes]] = {}

    def write(self, events: Iterable[Event], choice: int) -> bytes:
        """Nearly every chunk differs from the last only in its text, so the rest is encoded once."""
        chunks: list[bytes] = []
        for event in events:
            if type(event) is Delta and event.text and not (event.reasoning or event.logprobs):
                if choice not in self._around_text:
                    before, _, after = self._chunk(Delta("\0"), choice).rpartition(encoded("\0"))
                    self._around_text[choice] = before, after
                before, after = self._around_text[choice]
                chunks += before, encoded(event.text), after
            else:
                chunks.append(self._chunk(event, choice))
        return b"".join(chunks)

    def _whole_choice(self, answer: Answer, choice: int) -> dict[str, Any]:
        text, calls = answer.text, answer.calls
        message = {"role": "assistant", "content": None if calls and not text else text, "refusal": None}
        extras = _reasoning(answer.reasoning) | (self._written(calls) if calls else {})
        return {"message": message | extras, "logprobs": _logprobs(answer.deltas)}

    def _partial_choice(self, event: Event, choice: int) -> dict[str, Any]:
        match event:
            case Delta():
                delta = _reasoning(event.reasoning) | ({"content": event.text} if event.text else {})
                return {"delta": delta, "logprobs": _logprobs([event]) if event.logprobs else None}
            case Started():
                return {"delta": {"role": "assistant", "content": ""}, "logprobs": None}
            case ToolCall():
                self._calls[choice] = self._calls.get(choice, 0) + 1
                return {"delta": self._written([event], index=self._calls[choice] - 1), "logprobs": None}
            case Finished():
                return {"delta": {}, "logprobs": None}

    def _written(self, calls: list[ToolCall], **place: int) -> dict[str, Any]:
        return {"tool_calls": [{**place, **_tool_call(call)} for call in calls]}

    def _info(self, finished: Finished) -> dict[str, Any]:
        """Open WebUI shows llama.cpp's `timings` as a reply's info, whatever is in it, and counts it as usage."""
        report, timings = finished.report, finished.timings
        info = {
            "model": report.model,
            "node": report.node,
            "wait_s": report.wait_s,
            "prompt_n": timings.prompt_tokens,
            "prompt_ms": round(timings.prefill_s * 1e3, 1),
            "predicted_n": timings.answer_tokens,
            "predicted_ms": round(timings.decode_s * 1e3, 1),
            "predicted_per_second": round(timings.answer_tokens / timings.decode_s, 1) if timings.decode_s else 0,
        }
        return {"timings": info | {"notes": report.notes} if report.notes else info}


class FunctionCallReply(ChatReply):
    """For a request with `functions`, the older form of tools, whose client looks for one `function_call`."""

    call_reason = "function_call"

    def _written(self, calls: list[ToolCall], **place: int) -> dict[str, Any]:
        return {"function_call": _tool_call(calls[0])["function"]}


def _reasoning(text: str) -> dict[str, Any]:
    """OpenAI has no such field. Clients look for one or the other of these."""
    return {"reasoning": text, "reasoning_content": text} if text else {}


def _tool_call(call: ToolCall) -> dict[str, Any]:
    function = {"name": call.name, "arguments": msgspec.json.encode(call.arguments).decode()}
    return {"id": call.id, "type": "function", "function": function}


def _logprobs(deltas: list[Delta]) -> dict[str, Any] | None:
    content = [
        {**_token(entry), "top_logprobs": [_token(rival) for rival in entry.top_logprobs]}
        for delta in deltas
        if delta.logprobs
        for entry in delta.text_logprobs
    ]
    return {"content": content, "refusal": None} if content else None


def _token(entry: Logprob) -> dict[str, Any]:
    return {"token": entry.token, "logprob": entry.logprob, "bytes": entry.bytes}
