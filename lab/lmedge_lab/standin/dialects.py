"""How /api/chat and /api/generate read a request and write its steps."""

from typing import Any

import msgspec

from lmedge_lab.standin.bodies import ChatBody, GenerateBody, Message, as_shape
from lmedge_lab.standin.steps import Step
from lmedge_lab.standin.wire import RefusalError, timestamp, unless_empty


class Chat:
    """One instance serves one request."""

    stream_type = "application/x-ndjson"
    action = "chat"

    def __init__(self, sent: dict[str, Any]) -> None:
        self.body = self._read(sent)

    def _read(self, sent: dict[str, Any]) -> ChatBody:
        body = as_shape(sent, ChatBody)
        if not body.model:
            raise RefusalError(400, "model is required")
        return body

    def whole(self, step: Step) -> dict[str, Any]:
        return {
            "model": self.body.model,
            "created_at": timestamp(),
            **self._output(step),
            "done": bool(step.done_reason),
            **unless_empty(done_reason=step.done_reason, logprobs=step.logprobs, **step.timings),
        }

    def line(self, step: Step) -> bytes:
        return msgspec.json.encode(self.whole(step)) + b"\n"

    def error_line(self, message: str) -> bytes:
        return msgspec.json.encode({"error": message}) + b"\n"

    def _output(self, step: Step) -> dict[str, Any]:
        extras = unless_empty(thinking=step.thinking, tool_calls=step.tool_calls)
        return {"message": {"role": "assistant", "content": step.content, **extras}}


class Generate(Chat):
    action = "generate"

    def _read(self, sent: dict[str, Any]) -> ChatBody:
        body = as_shape(sent, GenerateBody)
        self._raw = body.raw
        turns = [Message("system", body.system)] if body.system else []
        body.messages = [*turns, Message("user", body.prompt, body.images)] if body.prompt else []
        body.tools = []
        return body

    def _output(self, step: Step) -> dict[str, Any]:
        tokens = step.timings.get("prompt_eval_count", 0) + step.timings.get("eval_count", 0)
        context = [] if self._raw else list(range(tokens))
        return {"response": step.content, **unless_empty(thinking=step.thinking, context=context)}
