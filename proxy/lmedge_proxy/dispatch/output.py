"""One answer on its way to the client. It outlives the attempts, and knows whether another may still replace it."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import groupby
from typing import cast

from lmedge_predictors.request import ChatRequest, ToolCall
from lmedge_proxy.dispatch.tracing import Tracer
from lmedge_proxy.events import Delta, Done, Event, NodeEvent, Pulse, Started, Take
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.lifecycle.base import Progress
from lmedge_proxy.lifecycle.tool_calls import ToolCallRules

# A stream is kept so that it can be resumed. One that is longer than this would fit no window.
_MOST_RESUMED_BYTES = 2**20

_Note = Callable[[Attempt, ToolCall | Done], Event]


class Output:
    def __init__(self, request: ChatRequest, take: Take, tracer: Tracer, keeps: bool = False) -> None:
        """With `keeps`, `events` has the whole answer in the end. Otherwise a stream is kept only while it is short."""
        self._request, self._take, self._tracer, self._keeps = request, take, tracer, keeps
        self._observed = tracer.trace.observations
        self.progress = Progress.NOTHING
        self.restart(holds_back=False)

    def restart(self, holds_back: bool) -> None:
        """Discards what an earlier attempt wrote. With `holds_back`, the client gets nothing until `flush`."""
        if self.progress is Progress.COMMITTED:
            return  # the answer is being resumed
        self.progress, self._holds_back, self._has_started = Progress.NOTHING, holds_back, False
        self.events: list[Event] = []
        self._rules: ToolCallRules | None = None  # made on demand, so that a waiting request has none

    def write(self, read: list[NodeEvent], attempt: Attempt, note: _Note) -> Awaitable[None] | None:
        """Takes the events of one read. `note` sees each call, and makes the last event from the node's Done."""
        first = read[0]
        if type(first) is Delta and len(read) == 1 and self._has_started and not self._request.must_call_tool:
            # Nearly every read of a stream is one piece of text.
            self._answered((first,))
            batch: list[Event] = [first]
        elif type(first) is Pulse and all(type(event) is Pulse for event in read):
            return None
        else:
            batch = self._batch_of(read, attempt, note)
        self._has_started = True
        if self._holds_back or self._keeps or self._observed.response_bytes <= _MOST_RESUMED_BYTES:
            self.events += batch
        else:
            self.events.clear()
        return None if self._holds_back or not batch else self._commit(batch)

    async def flush(self) -> None:
        if self._holds_back:
            await self._commit(self.events)

    def _batch_of(self, read: list[NodeEvent], attempt: Attempt, note: _Note) -> list[Event]:
        node, as_it_is = attempt.node.name, not self._request.must_call_tool
        batch: list[Event] = []
        if not self._has_started:
            batch.append(Started(node, attempt.tag.name, round(attempt.placement.prompt_tokens)))
        for kind, run in groupby(read, type):
            # Plain text skips the rules, and is noted a run at a time, since this is done for every token.
            if as_it_is and kind is Delta:
                deltas = cast("list[Delta]", list(run))
                self._answered(deltas)
                batch += deltas
                continue
            self._rules = rules = self._rules or ToolCallRules(self._request)
            for given in run:
                for event in rules.apply(given, node):
                    if not isinstance(event, Done):
                        self._answered([event])
                    batch.append(event if isinstance(event, Delta) else note(attempt, event))
        return batch

    def _answered(self, events: Sequence[Delta | ToolCall]) -> None:
        self._tracer.answered(events)
        if self.progress is Progress.NOTHING:
            self.progress = Progress.HELD_BACK

    def _commit(self, batch: list[Event]) -> Awaitable[None]:
        self.progress = Progress.COMMITTED
        return self._take(batch)
