"""Neutral events in, the lines of /api/chat and /api/generate out. As in Ollama, what is zero or empty is left out."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, Self

import msgspec

from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.dialect import Answer, Reply
from lmedge_proxy.api.translation.wire import json_line
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Delta, Event, Finished, Logprob, Started


class LinesReply(Reply):
    def __init__(self, request_id: str, created: float) -> None:
        self._id = request_id
        self._model = ""
        self._loads = False
        self._calls = 0

    @classmethod
    def for_load(cls, request_id: str, created: float) -> Self:
        reply = cls(request_id, created)
        reply._loads = True
        return reply

    @abstractmethod
    def _output(self, delta: Delta, calls: Sequence[ToolCall]) -> dict[str, Any]: ...

    def whole(self, answers: Sequence[Answer]) -> bytes:
        [answer] = answers
        self._model = answer.finished.report.model
        logprobs = [entry for delta in answer.deltas for entry in delta.logprobs or ()]
        line = self._line(Delta(answer.text, answer.reasoning, logprobs), answer.calls)
        return msgspec.json.encode(line | self._ending(answer.finished))

    def write(self, events: Iterable[Event], choice: int) -> bytes:
        lines = []
        for event in events:
            match event:
                case Started():
                    self._model = event.model
                case Delta():
                    lines.append(self._line(event))
                case ToolCall():
                    lines.append(self._line(Delta(), [event]))
                case Finished():
                    lines.append(self._line(Delta()) | self._ending(event))
        return b"".join(map(json_line, lines))

    def fail(self, error: RequestError) -> bytes:
        return json_line(error_body(error))

    def unloaded(self, model: str, places: Sequence[tuple[str, str]]) -> bytes:
        """`places` has the node and the tag of each runner that was told to go."""
        self._model = model
        report = {"id": self._id, "unloaded": [{"node": node, "model": tag} for node, tag in places]}
        return msgspec.json.encode(self._line(Delta()) | {"done": True, "done_reason": "unload", "lmedge": report})

    def _line(self, delta: Delta, calls: Sequence[ToolCall] = ()) -> dict[str, Any]:
        line = {"model": self._model, "created_at": datetime.now(UTC), **self._output(delta, calls), "done": False}
        return line | {"logprobs": [*map(_logprob, delta.logprobs)]} if delta.logprobs else line

    def _ending(self, finished: Finished) -> dict[str, Any]:
        if self._loads:
            return {"done": True, "done_reason": "load", "lmedge": finished.report}
        timings = finished.timings
        return _unless_empty(
            done=True,
            done_reason="length" if finished.reason == "length" else "stop",
            context=finished.context,
            # Ollama's total covers the wait for a slot, which was spent here.
            total_duration=round((timings.total_s + finished.report.wait_s) * 1e9),
            load_duration=round(timings.load_s * 1e9),
            prompt_eval_count=timings.prompt_tokens,
            prompt_eval_duration=round(timings.prefill_s * 1e9),
            eval_count=timings.answer_tokens,
            eval_duration=round(timings.decode_s * 1e9),
            lmedge=finished.report,
        )


class ChatReply(LinesReply):
    def _output(self, delta: Delta, calls: Sequence[ToolCall]) -> dict[str, Any]:
        written = [
            {"id": call.id, "function": {"index": index, "name": call.name, "arguments": call.arguments}}
            for index, call in enumerate(calls, self._calls)
        ]
        self._calls += len(calls)
        extras = _unless_empty(thinking=delta.reasoning, tool_calls=written)
        return {"message": {"role": "assistant", "content": delta.text, **extras}}


class OpenWebUIReply(ChatReply):
    def fail(self, error: RequestError) -> bytes:
        """Open WebUI drops an error line, and would show the broken answer as complete. It does read its message."""
        notice = Delta(f"\n\n**The answer broke off.** {error.message}")
        return json_line({"error": error.message, **self._output(notice, ())})


class GenerateReply(LinesReply):
    def _output(self, delta: Delta, calls: Sequence[ToolCall]) -> dict[str, Any]:
        return {"response": delta.text, **_unless_empty(thinking=delta.reasoning)}


def error_body(error: RequestError) -> dict[str, Any]:
    return {"error": error.message}


def _logprob(entry: Logprob) -> dict[str, Any]:
    extras = _unless_empty(bytes=entry.bytes, top_logprobs=[*map(_logprob, entry.top_logprobs)])
    return {"token": entry.token, "logprob": entry.logprob, **extras}


def _unless_empty(**fields: object) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}
