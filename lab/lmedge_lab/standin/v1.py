"""Ollama's own /v1/chat/completions, for text messages, with its flaws. It is here for comparisons."""

import random
import time
from typing import Any

import msgspec

from lmedge_lab.standin.bodies import ChatBody
from lmedge_lab.standin.dialects import Chat
from lmedge_lab.standin.steps import Step
from lmedge_lab.standin.wire import RefusalError, unless_empty

_ERROR_TYPES = {400: "invalid_request_error", 404: "not_found_error"}


def error_body(refusal: RefusalError) -> dict[str, Any]:
    kind = _ERROR_TYPES.get(refusal.status, "api_error")
    return {"error": {"message": refusal.message, "type": kind, "param": None, "code": None}}


class Completions(Chat):
    stream_type = "text/event-stream"

    def __init__(self, sent: dict[str, Any]) -> None:
        super().__init__(sent)
        stream_options = sent.get("stream_options")
        self._include_usage = isinstance(stream_options, dict) and stream_options.get("include_usage")
        self._id = f"chatcmpl-{random.randrange(999)}"
        self._created = int(time.time())
        self._unsent_role = {"role": "assistant"}

    def _read(self, sent: dict[str, Any]) -> ChatBody:
        if not sent.get("messages"):
            raise RefusalError(400, "[] is too short - 'messages'")
        stop = sent.get("stop")
        options = {"num_predict": sent.get("max_tokens"), "stop": [stop] if isinstance(stop, str) else stop}
        native = {"stream": sent.get("stream") or False, "options": options}
        return super()._read(native | {name: sent.get(name) for name in ("model", "messages", "tools")})

    def whole(self, step: Step) -> dict[str, Any]:
        choice = {"index": 0, "message": self._delta(step), "finish_reason": step.done_reason or None}
        return self._envelope("chat.completion") | {"choices": [choice], "usage": _usage(step)}

    def line(self, step: Step) -> bytes:
        if not step.done_reason:
            return self._chunk(self._delta(step))
        usage = self._event(choices=[], usage=_usage(step)) if self._include_usage else b""
        return self._chunk({}, step.done_reason) + usage + b"data: [DONE]\n\n"

    def error_line(self, message: str) -> bytes:
        """Ollama reads its own error line as an empty reply, so the client never learns of it."""
        return self._chunk({"content": ""}, model="")

    def _delta(self, step: Step) -> dict[str, Any]:
        role, self._unsent_role = self._unsent_role, {}
        return {**role, "content": step.content, **unless_empty(reasoning=step.thinking)}

    def _chunk(self, delta: dict[str, Any], finish_reason: str | None = None, **fields: Any) -> bytes:
        return self._event(choices=[{"index": 0, "delta": delta, "finish_reason": finish_reason}], **fields)

    def _event(self, **fields: Any) -> bytes:
        return b"data: " + msgspec.json.encode(self._envelope("chat.completion.chunk") | fields) + b"\n\n"

    def _envelope(self, kind: str) -> dict[str, Any]:
        return {
            "id": self._id,
            "object": kind,
            "created": self._created,
            "model": self.body.model,
            "system_fingerprint": "fp_ollama",
        }


def _usage(step: Step) -> dict[str, int]:
    prompt, answer = step.timings.get("prompt_eval_count", 0), step.timings.get("eval_count", 0)
    return {"prompt_tokens": prompt, "completion_tokens": answer, "total_tokens": prompt + answer}
