"""A reply that is a row of blocks, each of reasoning, of text or of one tool call.

A block closes before the next opens. The whole reply is made from the same blocks as the stream, so the two agree.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.dialect import Answer, Reply
from lmedge_proxy.api.translation.wire import sse
from lmedge_proxy.events import Delta, Event, Finished, Logprob, Started

Json = dict[str, Any]
Kind = Literal["reasoning", "text", "call"]


@dataclass(slots=True)
class Block:
    index: int
    kind: Kind
    call: ToolCall | None = None
    pieces: list[str] = field(default_factory=list)
    logprobs: list[Logprob] = field(default_factory=list)
    cut: bool = False  # the answer ended before this did

    @property
    def text(self) -> str:
        return "".join(self.pieces)


class BlockReply(Reply):
    """Each `_on` method gives the stream's events for one step. They are not run for a whole reply."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._open: Block | None = None
        self._early_logprobs: list[Logprob] = []  # of tokens that came before any block

    @abstractmethod
    def _whole(self, finished: Finished) -> Json: ...

    @abstractmethod
    def _on_start(self, started: Started) -> Iterator[Json]: ...

    @abstractmethod
    def _on_open(self, block: Block) -> Iterator[Json]: ...

    @abstractmethod
    def _on_piece(self, block: Block, piece: str, logprobs: list[Logprob]) -> Iterator[Json]: ...

    @abstractmethod
    def _on_close(self, block: Block) -> Iterator[Json]: ...

    @abstractmethod
    def _on_finish(self, finished: Finished) -> Iterator[Json]: ...

    def whole(self, answers: Sequence[Answer]) -> bytes:
        for event in answers[0].events:
            for _unread in self._steps(event):
                pass
        return msgspec.json.encode(self._whole(answers[0].finished))

    def write(self, events: Iterable[Event], choice: int) -> bytes:
        return b"".join([self._framed(data) for event in events for step in self._steps(event) for data in step])

    def _framed(self, data: Json) -> bytes:
        return sse(data, data["type"])

    def _steps(self, event: Event) -> Iterator[Iterator[Json]]:
        match event:
            case Started():
                yield self._on_start(event)
            case Delta():
                if event.reasoning:
                    yield from self._add("reasoning", event.reasoning, [])
                # A token that is part of a character has a probability before it has any text.
                if event.text or (event.text_logprobs and self._open and self._open.kind == "text"):
                    early = [] if self._blocks else self._early_logprobs
                    yield from self._add("text", event.text, early + event.text_logprobs)
                elif not self._blocks:
                    self._early_logprobs += event.text_logprobs
            case ToolCall():
                yield from self._add("call", msgspec.json.encode(event.arguments).decode(), [], event)
                yield from self._close()
            case Finished():
                if not self._blocks:
                    # Programs read the first block without looking.
                    yield from self._add("text", "", [])
                yield from self._close(cut=event.reason == "length")
                yield self._on_finish(event)

    def _add(
        self, kind: Kind, piece: str, logprobs: list[Logprob], call: ToolCall | None = None
    ) -> Iterator[Iterator[Json]]:
        block = self._open
        if block is None or block.kind != kind:
            yield from self._close()
            block = self._open = Block(len(self._blocks), kind, call)
            self._blocks.append(block)
            yield self._on_open(block)
        block.pieces.append(piece)
        block.logprobs += logprobs
        yield self._on_piece(block, piece, logprobs)

    def _close(self, cut: bool = False) -> Iterator[Iterator[Json]]:
        if block := self._open:
            self._open, block.cut = None, cut
            yield self._on_close(block)
