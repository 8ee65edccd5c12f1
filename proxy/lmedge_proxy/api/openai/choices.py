"""What chat completions and text completions share: `n`, and the frame around their choices."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import msgspec
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.dialect import Answer, Reply
from lmedge_proxy.api.openai.errors import error_object
from lmedge_proxy.api.translation.wire import sse
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Event, Finished, Started

MOST_CHOICES = 128


def repeated(request: ChatRequest, n: int) -> tuple[ChatRequest, ...]:
    """Each choice gets the next seed, or all would be the same."""
    if n == 1 or (seed := request.options.get("seed", -1)) < 0:
        return (request,) * n
    return tuple(replace(request, options=request.options | {"seed": (seed + i) % 2**63}) for i in range(n))


class ChoicesReply(Reply):
    """No chunk lacks choices but the usage chunk, which is sent once and only when asked for, since Open WebUI
    adds up the usage of all chunks. A stream that fails ends in an error event, and never in [DONE].
    """

    id_prefix: ClassVar[str]
    whole_kind: ClassVar[str]
    chunk_kind: ClassVar[str]
    call_reason: ClassVar[str] = "tool_calls"

    def __init__(self, request_id: str, created: float, n: int, include_usage: bool) -> None:
        self._head = {
            "id": self.id_prefix + request_id.removeprefix("req_"),
            "object": self.chunk_kind,
            "created": int(created),
        }
        self._n, self._include_usage = n, include_usage
        self._models: dict[int, str] = {}
        self._finished: dict[int, Finished] = {}

    @abstractmethod
    def _whole_choice(self, answer: Answer, choice: int) -> dict[str, Any]: ...

    @abstractmethod
    def _partial_choice(self, event: Event, choice: int) -> dict[str, Any] | None:
        """None for an event that needs no chunk."""

    def _info(self, finished: Finished) -> dict[str, Any]:
        """Further fields for a stream. They go with the usage, or else with the choice's last chunk."""
        return {}

    def whole(self, answers: Sequence[Answer]) -> bytes:
        choices = []
        for index, answer in enumerate(answers):
            finished = self._finished[index] = answer.finished
            own = {"lmedge": finished.report} if len(answers) > 1 else {}
            choices.append(
                {"index": index, **self._whole_choice(answer, index), "finish_reason": self._reason(finished)} | own
            )
        report = answers[0].finished.report
        fields = {"object": self.whole_kind, "model": report.model, "choices": choices, "usage": self._usage()}
        return msgspec.json.encode(self._head | fields | {"lmedge": report})

    def write(self, events: Iterable[Event], choice: int) -> bytes:
        return b"".join([self._chunk(event, choice) for event in events])

    def end(self) -> bytes:
        if not self._include_usage:
            return b"data: [DONE]\n\n"
        fields = {"model": self._models[0], "choices": [], "usage": self._usage(), **self._info(self._finished[0])}
        return sse(self._head | fields) + b"data: [DONE]\n\n"

    def fail(self, error: RequestError) -> bytes:
        return sse({"error": error_object(error)})

    def _chunk(self, event: Event, choice: int) -> bytes:
        reason, more = None, {}
        if isinstance(event, Started):
            self._models[choice] = event.model
        elif isinstance(event, Finished):
            self._finished[choice] = event
            reason = self._reason(event)
            more = {"lmedge": event.report, **({} if self._include_usage else self._info(event))}
        if (fields := self._partial_choice(event, choice)) is None:
            return b""
        choices = [{"index": choice, **fields, "finish_reason": reason}]
        return sse({**self._head, "model": self._models[choice], "choices": choices, **more})

    def _reason(self, finished: Finished) -> str:
        return self.call_reason if finished.reason == "tool_calls" else finished.reason

    def _usage(self) -> dict[str, int]:
        """A prompt counts once, however many choices it has."""
        prompt = sum(each.timings.prompt_tokens for choice, each in self._finished.items() if choice % self._n == 0)
        answer = sum(each.timings.answer_tokens for each in self._finished.values())
        return {"prompt_tokens": prompt, "completion_tokens": answer, "total_tokens": prompt + answer}
