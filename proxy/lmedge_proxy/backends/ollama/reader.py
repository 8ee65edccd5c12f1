"""Bytes of a reply from /api/chat or /api/generate in, neutral events out.

A reply is complete only once a line says `done: true`. Ollama can end one without that and without an
error, so `close` is what tells the two apart. Events that came before a fault are given out before it.
"""

from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import Struct, field

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ToolCall
from lmedge_proxy.backends.faults import BadAnswer, NodeFault
from lmedge_proxy.backends.lines import SHALLOW_BYTES, Count, Duration, Lines, check_depth
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.events import Delta, Done, Logprob, NodeEvent


class _Function(Struct):
    name: str
    arguments: dict[str, Any] | None = None


class _Call(Struct):
    function: _Function
    id: str = ""


class _Message(Struct, gc=False):
    content: str = ""
    thinking: str = ""
    tool_calls: list[_Call] | None = None


class _Line(Struct, gc=False):
    message: _Message = field(default_factory=_Message)
    response: str = ""
    thinking: str = ""
    context: tuple[int, ...] | None = None
    logprobs: list[Logprob] | None = None
    error: Any = None
    done: bool = False
    done_reason: str = ""
    prompt_eval_count: Count = 0
    eval_count: Count = 0
    load_duration: Duration = 0
    prompt_eval_duration: Duration = 0
    eval_duration: Duration = 0
    total_duration: Duration = 0


_DECODER = msgspec.json.Decoder(_Line)


class ChatReader:
    def __init__(self, node: str, sent: bytes = b"") -> None:
        """`sent` is the body of the request, which an error may quote."""
        self._node, self._sent = node, sent
        self._lines = Lines(node)
        self.done = False

    def feed(self, data: bytes) -> Iterator[NodeEvent]:
        for raw in self._lines.split(data):
            if self.done or not raw or raw.isspace():
                continue
            try:
                line = _DECODER.decode(raw)
                if len(raw) > SHALLOW_BYTES:
                    check_depth(raw, line)
            except (ValueError, msgspec.DecodeError, RecursionError):
                raise NodeFault(self._node, "sent a line that is not part of an Ollama reply") from None
            if line.error is not None:
                raise classify(self._node, 500, raw, self._sent)
            message = line.message
            text, reasoning = message.content or line.response, message.thinking or line.thinking
            if text or reasoning or line.logprobs:
                yield Delta(text, reasoning, line.logprobs)
            if message.tool_calls:
                yield from (ToolCall(c.id, c.function.name, c.function.arguments or {}) for c in message.tool_calls)
            if line.done:
                self.done = True
                yield _done(line)
        self._lines.check_rest()

    def close(self) -> Iterator[NodeEvent]:
        """A reply that is not streamed has no newline at its end."""
        yield from self.feed(b"\n")
        if not self.done:
            problem = "ended the answer before it was complete, as Ollama does when a model repeats itself"
            raise BadAnswer(self._node, problem, code="incomplete_answer")


def _done(line: _Line) -> Done:
    timings = Timings(
        prompt_tokens=line.prompt_eval_count,
        answer_tokens=line.eval_count,
        load_s=line.load_duration / 1e9,
        prefill_s=line.prompt_eval_duration / 1e9,
        decode_s=line.eval_duration / 1e9,
        total_s=line.total_duration / 1e9,
    )
    return Done("length" if line.done_reason == "length" else "stop", timings, line.context or ())
