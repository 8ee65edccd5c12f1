"""Bytes of a streamed chat or text completion in, neutral events out.

An answer is complete only if a finish reason came. `[DONE]` can follow an error, and a clean close can follow nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec import Struct

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ToolCall
from lmedge_proxy.backends.faults import BadAnswer, NodeFault, TagMissing
from lmedge_proxy.backends.lines import SHALLOW_BYTES, Count, Duration, Lines, check_depth
from lmedge_proxy.backends.openai.errors import classify
from lmedge_proxy.backends.openai.thoughts import Thoughts
from lmedge_proxy.events import Delta, Done, Logprob, NodeEvent, Pulse

_PULSE = Pulse()
_OTHER_FIELDS = (b":", b"event:", b"id:", b"retry:")
_COMPLETE = ("stop", "length", "tool_calls", "function_call", "eos", "eos_token", "stop_sequence")
# JSON has no minus infinity, so a server writes null for a token that was impossible.
_LEAST_LOGPROB = -9_999.0


class _Function(Struct):
    name: str | None = None
    arguments: str | dict[str, Any] | None = None


class _CallPiece(Struct):
    function: _Function | None = None
    index: int | None = None
    id: str | None = None


class _Delta(Struct):
    content: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[_CallPiece] | None = None


class _Token(Struct):
    token: str = ""
    logprob: float | None = None
    bytes: list[int] | None = None
    top_logprobs: list["_Token"] | None = None


class _Logprobs(Struct):
    content: list[_Token] | None = None
    # A text completion has these in its place.
    tokens: list[str] | None = None
    token_logprobs: list[float | None] | None = None
    top_logprobs: list[dict[str, float | None] | None] | None = None


class _Choice(Struct):
    delta: _Delta | None = None
    message: _Delta | None = None  # from a server that does not stream
    text: str | None = None
    logprobs: _Logprobs | None = None
    finish_reason: str | None = None


class _PromptDetails(Struct):
    cached_tokens: Count | None = None


class _Usage(Struct):
    prompt_tokens: Count | None = None
    prompt_tokens_details: _PromptDetails | None = None
    completion_tokens: Count | None = None


class _LlamaTimings(Struct):
    cache_n: Count | None = None
    prompt_n: Count | None = None
    prompt_ms: Duration | None = None
    predicted_n: Count | None = None
    predicted_ms: Duration | None = None


class _VllmTimings(Struct):
    time_to_first_token_ms: Duration | None = None
    generation_time_ms: Duration | None = None


class _Chunk(Struct):
    id: Any = None
    model: Any = None
    choices: list[_Choice] | None = None
    usage: _Usage | None = None
    timings: _LlamaTimings | None = None
    metrics: _VllmTimings | None = None
    error: Any = None
    object: Any = None


@dataclass
class _Call:
    id: str = ""
    name: str = ""
    arguments: list[str] = field(default_factory=list)


_DECODER = msgspec.json.Decoder(_Chunk)
_ARGUMENTS = msgspec.json.Decoder(dict[str, Any] | None)
_NOTHING = _Delta()


class StreamReader:
    def __init__(
        self,
        node: str,
        sent: bytes = b"",
        top_logprobs: int = 0,
        finds_thoughts: bool = True,
        skips_progress: bool = False,
    ) -> None:
        """`sent` is the body of the request, which an error may quote."""
        self._node, self._sent, self._top_logprobs = node, sent, top_logprobs
        self._lines, self._thoughts = Lines(node), Thoughts() if finds_thoughts else None
        self._skips_progress = skips_progress
        self.expected_model: str | None = None  # the reply is refused if it names another
        self.model: object = None  # the one that it names
        self._calls: dict[int, _Call] = {}
        self._usage, self._timings = _Usage(), _LlamaTimings()
        self._pieces, self._reason = 0, ""
        self._passed_on = self._usage, self._timings  # as they stood at the latest Delta
        self.done = False

    @property
    def token_counts(self) -> tuple[int, int]:
        """The tokens of the prompt and of the answer so far, from a server that counts them in every chunk."""
        return _counts(*self._passed_on)

    def feed(self, data: bytes) -> Iterator[NodeEvent]:
        for line in self._lines.split(data):
            if self.done or not line:
                continue
            try:
                chunk = _DECODER.decode(line.removeprefix(b"data:"))
                if len(line) > SHALLOW_BYTES:
                    check_depth(line, chunk)
            except (ValueError, msgspec.DecodeError, RecursionError):
                yield from self._other_line(line.strip())
                continue
            if chunk.error is not None or chunk.object == "error":
                raise self._error(line.removeprefix(b"data:"))
            if chunk.usage or chunk.timings or chunk.metrics:
                self._note_account(chunk)
            if not chunk.choices:
                continue
            choice = chunk.choices[0]
            delta, self._reason = choice.delta or choice.message or _NOTHING, choice.finish_reason or self._reason
            text, reasoning = delta.content or choice.text or "", delta.reasoning_content or delta.reasoning or ""
            if not (text or reasoning or delta.tool_calls or choice.logprobs):
                continue
            if reasoning and self._is_progress(chunk):
                continue
            if not self._pieces:
                self._note_model(chunk.model)
            self._pieces += 1
            if self._thoughts:
                text, reasoning = self._without_tags(self._thoughts, text, reasoning)
            if delta.tool_calls:
                self._note_calls(delta.tool_calls)
            logprobs = self._logprobs(choice.logprobs) if choice.logprobs else None
            if text or reasoning or logprobs:
                self._passed_on = self._usage, self._timings
                yield Delta(text, reasoning, logprobs)
            else:
                yield _PULSE
        self._lines.check_rest()

    def close(self) -> Iterator[NodeEvent]:
        yield from self.feed(b"\n")
        if not self.done:
            yield from self._end()

    def _note_model(self, model: object) -> None:
        self.model = model
        if self.expected_model not in (None, model):
            raise TagMissing(self._node, "now serves another model")

    def _is_progress(self, chunk: _Chunk) -> bool:
        """While llama-swap loads a model, it can tell of that as reasoning, in chunks that lack an id."""
        return self._skips_progress and chunk.id is None and chunk.object is None and not self._pieces

    def _other_line(self, line: bytes) -> Iterator[NodeEvent]:
        if line.removeprefix(b"data:").strip() == b"[DONE]":
            yield from self._end()
        elif line.startswith((b"error:", b"proxy error")):
            # Older builds of llama-server write the first, and its router writes the second when a model is stopped.
            raise self._error(line.removeprefix(b"error:").strip())
        elif line.removeprefix(b"data:") and not line.startswith(_OTHER_FIELDS):
            raise NodeFault(self._node, "sent a line that is not part of an OpenAI-compatible reply")

    def _error(self, raw: bytes) -> NodeFault:
        """An error in mid-stream carries the status that it would have had."""
        try:
            error = msgspec.json.decode(raw)
            status = error["error"]["code"] if "error" in error else error["code"]
        except (ValueError, msgspec.DecodeError, RecursionError, LookupError, TypeError):
            status = 500
        return classify(self._node, status if isinstance(status, int) else 500, raw.strip(), self._sent)

    def _without_tags(self, thoughts: Thoughts, text: str, reasoning: str) -> tuple[str, str]:
        if reasoning:
            # The server takes thoughts out by itself.
            self._thoughts = None
            return thoughts.held + text, reasoning
        split = thoughts.split(text)
        self._thoughts = None if thoughts.is_over else thoughts
        return split

    def _note_account(self, chunk: _Chunk) -> None:
        self._usage, self._timings = chunk.usage or self._usage, chunk.timings or self._timings
        if metrics := chunk.metrics:
            self._timings.prompt_ms = metrics.time_to_first_token_ms
            self._timings.predicted_ms = metrics.generation_time_ms

    def _note_calls(self, pieces: list[_CallPiece]) -> None:
        for piece in pieces:
            function, index = piece.function or _Function(), piece.index
            if index is None:
                # Without an index, a name begins the next call.
                index = max(len(self._calls) - (not function.name), 0)
            call = self._calls.setdefault(index, _Call())
            call.id, call.name, written = (
                call.id or piece.id or "",
                call.name or function.name or "",
                function.arguments,
            )
            call.arguments.append(msgspec.json.encode(written).decode() if isinstance(written, dict) else written or "")

    def _logprobs(self, given: _Logprobs) -> list[Logprob] | None:
        tokens = given.content or []
        if given.tokens:
            rivals = given.top_logprobs or [None] * len(given.tokens)
            tokens = [
                _Token(token, logprob, None, [_Token(*rival) for rival in (top or {}).items()])
                for token, logprob, top in zip(given.tokens, given.token_logprobs or (), rivals, strict=False)
            ]
        return [_logprob(token, self._top_logprobs) for token in tokens] or None

    def _end(self) -> Iterator[NodeEvent]:
        if self._reason == "abort":
            raise NodeFault(self._node, "gave the answer up before it was complete")
        if not self._reason:
            raise BadAnswer(self._node, "ended the answer before it was complete", code="incomplete_answer")
        if self._reason not in _COMPLETE:
            raise BadAnswer(self._node, f"cut the answer short, for the reason {self._reason[:40]!r}")
        if self._thoughts and (held := self._thoughts.held):
            yield Delta(reasoning=held) if self._thoughts.is_inside else Delta(held)
        yield from [call for _, written in sorted(self._calls.items()) if (call := self._whole_call(written))]
        self.done = True
        yield Done("length" if self._reason == "length" else "stop", self._account())

    def _whole_call(self, call: _Call) -> ToolCall | None:
        """A call that the token limit cut off is left out, as it is by Ollama."""
        written = "".join(call.arguments).encode().strip()
        try:
            arguments = _ARGUMENTS.decode(written or (b"" if self._reason == "length" else b"{}"))
            check_depth(written, arguments)
            if call.name:
                return ToolCall(call.id, call.name, arguments or {})
        except (ValueError, msgspec.DecodeError, RecursionError):
            pass
        if self._reason == "length":
            return None
        raise BadAnswer(self._node, "wrote a tool call that cannot be read")

    def _account(self) -> Timings:
        usage, timings = self._usage, self._timings
        prompt_tokens, tokens = _counts(usage, timings)
        tokens = tokens or self._pieces
        if usage.prompt_tokens == 0 and not tokens:
            # LM Studio can answer so to a prompt that is too long.
            raise BadAnswer(self._node, "read none of the prompt, which may be too long for it")
        # These servers leave the first token out of the time, though not out of the count.
        decode_s = (timings.predicted_ms or 0) / 1e3 * tokens / max(tokens - 1, 1)
        prefill_s, details = (timings.prompt_ms or 0) / 1e3, usage.prompt_tokens_details
        cached = details.cached_tokens if details and timings.cache_n is None else timings.cache_n
        return Timings(prompt_tokens, tokens, prefill_s=prefill_s, decode_s=decode_s, cached_tokens=cached)


def _counts(usage: _Usage, timings: _LlamaTimings) -> tuple[int, int]:
    prompt_tokens = usage.prompt_tokens or (timings.cache_n or 0) + (timings.prompt_n or 0)
    return prompt_tokens, usage.completion_tokens or timings.predicted_n or 0


def _logprob(token: _Token, most_rivals: int) -> Logprob:
    rivals = [_logprob(rival, 0) for rival in (token.top_logprobs or [])[:most_rivals]]
    return Logprob(token.token, _LEAST_LOGPROB if token.logprob is None else token.logprob, token.bytes, rivals)
