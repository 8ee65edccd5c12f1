"""Gives a call's requests to the dispatcher, and sends the answers whole or as a stream."""

import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.dialect import Answer, Call, Reply
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.heartbeats import Heartbeats
from lmedge_proxy.api.side_by_side import side_by_side
from lmedge_proxy.events import Event, Finished

# At most this many choices are queued at once, so that one request cannot fill the epoch buffer.
_CHOICES_AT_ONCE = 16
# A deadline of 0 would mean none.
_LEAST_DEADLINE_S = 1e-6

# Is given the place of a choice in its call, and some of its events.
_TakeChoice = Callable[[int, list[Event]], Awaitable[None]]


async def answer(exchange: Exchange, call: Call) -> None:
    trace, connection = exchange.tracer.trace, exchange.connection
    trace.stream = call.stream
    call = call._replace(requests=tuple(map(exchange.accept, call.requests)))
    exchange.reply = reply = call.reply(trace.id, trace.created)
    with closing(reply):
        if call.stream:
            stream, every_s = _Stream(exchange, reply, len(call.requests)), exchange.proxy.settings.timeouts.heartbeat_s
            with closing(Heartbeats(connection, exchange.dialect, every_s, stream.keep_alive)):
                await _generate(exchange, call, stream.send)
            await connection.write(stream.last + reply.end(), more=False)
        else:
            events: list[list[Event]] = [[] for _ in call.requests]
            await _generate(exchange, call, partial(_keep, events))
            await connection.send_json(200, reply.whole([*map(Answer.of, events)]), exchange.placed_headers)


async def _keep(events: list[list[Event]], choice: int, batch: list[Event]) -> None:
    events[choice] += batch


@dataclass(slots=True)
class _Stream:
    exchange: Exchange
    reply: Reply
    unfinished: int  # choices
    # The last bytes wait until the slot is free, so that the client's next request does not find it busy.
    last: bytes = b""

    async def send(self, choice: int, batch: list[Event]) -> None:
        connection = self.exchange.connection
        if not connection.started:
            await connection.start(200, self.exchange.dialect.stream_headers | self.exchange.placed_headers)
        data = self.reply.write(batch, choice)
        self.unfinished -= type(batch[-1]) is Finished
        if not self.unfinished:
            self.last = data
        elif data:
            await connection.write(data)

    def keep_alive(self) -> bytes:
        return self.reply.keep_alive() if self.unfinished else b""


def _generate(exchange: Exchange, call: Call, take: _TakeChoice) -> Awaitable[None]:
    if len(call.requests) != 1:
        return _generate_choices(exchange, call, take)
    dispatcher = exchange.proxy.dispatcher
    job = dispatcher.job(call.requests[0], exchange.tracer, exchange.caller.client, call.stream)
    return dispatcher.answer(job, exchange.tracer, partial(take, 0))


async def _generate_choices(exchange: Exchange, call: Call, take: _TakeChoice) -> None:
    dispatcher, client, requests = exchange.proxy.dispatcher, exchange.caller.client, call.requests
    # A reply names one model, so its choices keep to one tag.
    longest = max(requests, key=lambda request: len(request.messages[-1].text))
    tag = dispatcher.dry_run(dispatcher.job(longest, exchange.tracer, client, call.stream)).chosen_tag()
    at_once, began = await _choices_at_once(exchange, requests[0], len(requests), tag), time.monotonic()

    async def run(choice: int) -> None:
        request = requests[choice] if choice < at_once else _begun_late(requests[choice], time.monotonic() - began)
        with exchange.part(choice) as tracer:
            job = dispatcher.job(request, tracer, client, call.stream)
            job.tag = tag
            await dispatcher.answer(job, tracer, partial(take, choice))

    await side_by_side(run, len(requests), at_once)


async def _choices_at_once(exchange: Exchange, request: ChatRequest, count: int, tag: str | None) -> int:
    """At most one choice is queued for each slot, or the request's own choices could use up its time to wait."""
    if tag is None:
        return 1
    nodes, pinned = exchange.proxy.dispatcher.cluster.nodes.values(), request.preferences.node
    able = (node for node in nodes if node.usable and tag in node.tags and pinned in (None, node.name))
    slots = sum(node.slots_of(node.tags[tag]) for node in able)
    return await exchange.parts_at_once(min(max(slots, 1), count, _CHOICES_AT_ONCE))


def _begun_late(request: ChatRequest, late_s: float) -> ChatRequest:
    if not (deadline_s := request.preferences.deadline_s):
        return request
    left_s = max(deadline_s - late_s, _LEAST_DEADLINE_S)
    return replace(request, preferences=replace(request.preferences, deadline_s=left_s))
