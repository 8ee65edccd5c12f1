"""A block of an answer as an output item, and the events that fill the item in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.responses.tools import CUSTOM_ARGUMENT, Origin
from lmedge_proxy.api.translation.blocks import Block, Json
from lmedge_proxy.api.translation.packed_reasoning import packed
from lmedge_proxy.events import Logprob


class Item(ABC):
    def __init__(self, block: Block, prefix: str, response_key: str) -> None:
        self._block = block
        self._id = f"{prefix}_{response_key}_{block.index}"

    @abstractmethod
    def empty(self) -> Json: ...

    @abstractmethod
    def full(self) -> Json: ...

    def opening(self) -> Iterator[Json]:
        yield from ()

    @abstractmethod
    def delta(self, piece: str, logprobs: list[Logprob]) -> Json: ...

    @abstractmethod
    def closing(self) -> Iterator[Json]: ...

    def _event(self, name: str, /, **fields: object) -> Json:
        return {"type": f"response.{name}", "item_id": self._id, "output_index": self._block.index, **fields}


class TextItem(Item):
    def __init__(self, block: Block, response_key: str) -> None:
        super().__init__(block, "msg", response_key)

    def empty(self) -> Json:
        return {"id": self._id, "type": "message", "role": "assistant", "status": "in_progress", "content": []}

    def full(self) -> Json:
        return self.empty() | {"status": "incomplete" if self._block.cut else "completed", "content": [self._part()]}

    def opening(self) -> Iterator[Json]:
        yield self._event("content_part.added", content_index=0, part=self._part())

    def delta(self, piece: str, logprobs: list[Logprob]) -> Json:
        return self._event("output_text.delta", content_index=0, delta=piece, logprobs=_logprobs(logprobs))

    def closing(self) -> Iterator[Json]:
        part = self._part()
        yield self._event("output_text.done", content_index=0, text=part["text"], logprobs=part["logprobs"])
        yield self._event("content_part.done", content_index=0, part=part)

    def _part(self) -> Json:
        block = self._block
        return {"type": "output_text", "text": block.text, "annotations": [], "logprobs": _logprobs(block.logprobs)}


class ReasoningItem(Item):
    """The whole reasoning is given as the summary, which is the part that every client shows."""

    def __init__(self, block: Block, response_key: str, packs: bool) -> None:
        super().__init__(block, "rs", response_key)
        self._packs = packs

    def empty(self) -> Json:
        return {"id": self._id, "type": "reasoning", "summary": []}

    def full(self) -> Json:
        more = {"encrypted_content": packed(self._block.text)} if self._packs else {}
        return self.empty() | {"summary": [self._part()], **more}

    def opening(self) -> Iterator[Json]:
        yield self._event("reasoning_summary_part.added", summary_index=0, part=self._part())

    def delta(self, piece: str, logprobs: list[Logprob]) -> Json:
        return self._event("reasoning_summary_text.delta", summary_index=0, delta=piece)

    def closing(self) -> Iterator[Json]:
        yield self._event("reasoning_summary_text.done", summary_index=0, text=self._block.text)
        yield self._event("reasoning_summary_part.done", summary_index=0, part=self._part())

    def _part(self) -> Json:
        return {"type": "summary_text", "text": self._block.text}


class CallItem(Item):
    def __init__(self, block: Block, response_key: str, call: ToolCall, origin: Origin) -> None:
        super().__init__(block, "ctc" if origin.is_custom else "fc", response_key)
        self._call, self._origin = call, origin
        self._type, self._field = ("custom_tool_call", "input") if origin.is_custom else ("function_call", "arguments")

    def empty(self) -> Json:
        names = {"name": self._origin.name} | ({"namespace": self._origin.namespace} if self._origin.namespace else {})
        head = {"id": self._id, "type": self._type, "status": "in_progress", "call_id": self._call.id}
        return head | names | {self._field: ""}

    def full(self) -> Json:
        return self.empty() | {"status": "completed", self._field: self._given()}

    def delta(self, piece: str, logprobs: list[Logprob]) -> Json:
        return self._event(f"{self._type}_{self._field}.delta", delta=self._given())

    def closing(self) -> Iterator[Json]:
        yield self._event(f"{self._type}_{self._field}.done", name=self._origin.name, **{self._field: self._given()})

    def _given(self) -> str:
        """A custom tool that was called without its text gets the arguments as JSON, and can say what is wrong."""
        text = self._call.arguments.get(CUSTOM_ARGUMENT)
        return text if self._origin.is_custom and isinstance(text, str) else self._block.text


def _logprobs(entries: list[Logprob]) -> list[Json]:
    return [_token(entry) | {"top_logprobs": [*map(_token, entry.top_logprobs)]} for entry in entries]


def _token(entry: Logprob) -> Json:
    return {"token": entry.token, "logprob": entry.logprob, "bytes": entry.bytes or list(entry.token.encode())}
