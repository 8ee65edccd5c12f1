"""Neutral events in, a message or its events out."""

from collections.abc import Iterator

from msgspec.structs import replace

from lmedge_proxy.api.anthropic.errors import error_body
from lmedge_proxy.api.translation.blocks import Block, BlockReply, Json
from lmedge_proxy.api.translation.packed_reasoning import packed
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Event, Finished, Logprob, Started

# Ollama says "stop" whether or not a stop sequence matched.
_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}
_DELTAS = {
    "reasoning": ("thinking_delta", "thinking"),
    "text": ("text_delta", "text"),
    "call": ("input_json_delta", "partial_json"),
}


class MessageReply(BlockReply):
    def __init__(self, request_id: str, created: float, shows_thinking: bool) -> None:
        super().__init__()
        self._request_id, self._shows_thinking = request_id, shows_thinking

    def keep_alive(self) -> bytes:
        return self._framed({"type": "ping"})

    def fail(self, error: RequestError) -> bytes:
        return self._framed(error_body(error, self._request_id))

    def _whole(self, finished: Finished) -> Json:
        usage = _usage(finished.timings.prompt_tokens, finished.timings.answer_tokens)
        content = [*map(self._full, self._blocks)]
        return self._message(finished.report.model, content, usage) | _stop(finished) | {"lmedge": finished.report}

    def _on_start(self, started: Started) -> Iterator[Json]:
        yield {"type": "message_start", "message": self._message(started.model, [], _usage(started.prompt_tokens, 0))}

    def _on_open(self, block: Block) -> Iterator[Json]:
        yield {"type": "content_block_start", "index": block.index, "content_block": _empty(block)}

    def _on_piece(self, block: Block, piece: str, logprobs: list[Logprob]) -> Iterator[Json]:
        if block.kind != "reasoning" or self._shows_thinking:
            yield _delta(block, *_DELTAS[block.kind], piece)

    def _on_close(self, block: Block) -> Iterator[Json]:
        if block.kind == "reasoning":
            yield _delta(block, "signature_delta", "signature", packed(block.text))
        yield {"type": "content_block_stop", "index": block.index}

    def _on_finish(self, finished: Finished) -> Iterator[Json]:
        # This prompt count replaces the estimate that the stream began with.
        usage = _usage(finished.timings.prompt_tokens, finished.timings.answer_tokens)
        yield {"type": "message_delta", "delta": _stop(finished), "usage": usage, "lmedge": finished.report}
        yield {"type": "message_stop"}

    def _message(self, model: str, content: list[Json], usage: Json) -> Json:
        return {
            "id": f"msg_{self._request_id.removeprefix('req_')}",
            "type": "message",
            "role": "assistant",
            "model": model,
            "content": content,
            "stop_reason": None,
            "stop_sequence": None,
            "usage": usage,
        }

    def _full(self, block: Block) -> Json:
        if block.call:
            return _empty(block) | {"input": block.call.arguments}
        if block.kind == "text":
            return _empty(block) | {"text": block.text}
        return _empty(block) | {"thinking": block.text if self._shows_thinking else "", "signature": packed(block.text)}


class EmptyReply(MessageReply):
    """For `max_tokens: 0`. The one token that the node wrote is left out."""

    def _steps(self, event: Event) -> Iterator[Iterator[Json]]:
        if isinstance(event, Started):
            yield self._on_start(event)
        elif isinstance(event, Finished):
            yield self._on_finish(_unwritten(event))

    def _whole(self, finished: Finished) -> Json:
        return super()._whole(_unwritten(finished))


def _unwritten(finished: Finished) -> Finished:
    return replace(finished, reason="length", timings=replace(finished.timings, answer_tokens=0))


def _empty(block: Block) -> Json:
    if block.call:
        return {"type": "tool_use", "id": block.call.id, "name": block.call.name, "input": {}}
    if block.kind == "text":
        return {"type": "text", "text": ""}
    return {"type": "thinking", "thinking": "", "signature": ""}


def _delta(block: Block, kind: str, field: str, piece: str) -> Json:
    return {"type": "content_block_delta", "index": block.index, "delta": {"type": kind, field: piece}}


def _stop(finished: Finished) -> Json:
    return {"stop_reason": _STOP_REASONS[finished.reason], "stop_sequence": None}


def _usage(prompt_tokens: int, answer_tokens: int) -> Json:
    """Ollama does not count cached tokens apart."""
    cache = {"cache_creation_input_tokens": 0, "cache_read_input_tokens": 0}
    return {"input_tokens": prompt_tokens, "output_tokens": answer_tokens, **cache}
