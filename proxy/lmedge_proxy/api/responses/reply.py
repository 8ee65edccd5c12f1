"""Neutral events in, a response or its numbered events out."""

from collections.abc import Callable, Iterator, Mapping
from itertools import count

from lmedge_proxy.api.responses.errors import error_object, response_error
from lmedge_proxy.api.responses.output_items import CallItem, Item, ReasoningItem, TextItem
from lmedge_proxy.api.responses.tools import Origin
from lmedge_proxy.api.translation.blocks import Block, BlockReply, Json
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Finished, Logprob, Started


class ResponseReply(BlockReply):
    def __init__(
        self,
        request_id: str,
        created: float,
        echo: Json,
        origins: Mapping[str, Origin],
        packs_reasoning: bool,
        keep: Callable[[str, list[Json]], None] | None,
    ) -> None:
        """`keep` is given the response's id and output, for later requests to refer to."""
        super().__init__()
        self._key, self._created = request_id.removeprefix("req_"), created
        self._echo, self._origins, self._packs_reasoning = echo, origins, packs_reasoning
        self._model: str | None = None
        self._has_begun = False
        self._numbers = count()
        self._keep = keep

    def close(self) -> None:
        """Keeps the response, once. A stream that broke off is kept too, since its client has the ids."""
        if self._keep and self._blocks:
            self._keep(f"resp_{self._key}", self._output())
            self._keep = None

    def keep_alive(self) -> bytes:
        return b"".join(map(self._framed, self._in_progress()))

    def fail(self, error: RequestError) -> bytes:
        """OpenAI's SDK raises only for an event with an `error` object, and other clients look for response.failed."""
        events = [] if self._has_begun else [*self._in_progress()]
        if self._open:
            self._open.cut = True
        shown = error_object(error)
        events.append({"type": "error", **{key: shown[key] for key in ("code", "message", "param")}, "error": shown})
        events.append({"type": "response.failed", "response": self._response("failed", error=response_error(error))})
        return b"".join(map(self._framed, events))

    def _framed(self, data: Json) -> bytes:
        return super()._framed(data | {"sequence_number": next(self._numbers)})

    def _whole(self, finished: Finished) -> Json:
        self.close()
        report = finished.report
        fields = {"model": report.model, "usage": self._usage(finished), "lmedge": report}
        if finished.reason == "length":
            return self._response("incomplete", incomplete_details={"reason": "max_output_tokens"}, **fields)
        return self._response("completed", completed_at=int(self._created + report.wait_s + report.actual_s), **fields)

    def _on_start(self, started: Started) -> Iterator[Json]:
        self._model = started.model
        yield from self._in_progress()

    def _on_open(self, block: Block) -> Iterator[Json]:
        item = self._item(block)
        yield {"type": "response.output_item.added", "output_index": block.index, "item": item.empty()}
        yield from item.opening()

    def _on_piece(self, block: Block, piece: str, logprobs: list[Logprob]) -> Iterator[Json]:
        yield self._item(block).delta(piece, logprobs)

    def _on_close(self, block: Block) -> Iterator[Json]:
        item = self._item(block)
        yield from item.closing()
        yield {"type": "response.output_item.done", "output_index": block.index, "item": item.full()}

    def _on_finish(self, finished: Finished) -> Iterator[Json]:
        response = self._whole(finished)
        yield {"type": f"response.{response['status']}", "response": response}

    def _in_progress(self) -> Iterator[Json]:
        names, self._has_begun = ("in_progress",) if self._has_begun else ("created", "in_progress"), True
        for name in names:
            yield {"type": f"response.{name}", "response": self._response("in_progress")}

    def _item(self, block: Block) -> Item:
        if call := block.call:
            return CallItem(block, self._key, call, self._origins.get(call.name) or Origin(call.name))
        if block.kind == "reasoning":
            return ReasoningItem(block, self._key, self._packs_reasoning)
        return TextItem(block, self._key)

    def _output(self) -> list[Json]:
        return [self._item(block).full() for block in self._blocks]

    def _response(self, status: str, **fields: object) -> Json:
        return {
            "id": f"resp_{self._key}",
            "object": "response",
            "created_at": int(self._created),
            "status": status,
            "output": self._output(),
            **dict.fromkeys(("completed_at", "error", "incomplete_details", "usage")),
            **self._echo,
            "model": self._model or self._echo["model"],
            **fields,
        }

    def _usage(self, finished: Finished) -> Json:
        prompt, answer = finished.timings.prompt_tokens, finished.timings.answer_tokens
        # Ollama counts neither cached nor reasoning tokens apart, but it sends about one token a line.
        reasoning = sum(len(block.pieces) for block in self._blocks if block.kind == "reasoning")
        return {
            "input_tokens": prompt,
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens": answer,
            "output_tokens_details": {"reasoning_tokens": min(reasoning, answer)},
            "total_tokens": prompt + answer,
        }
