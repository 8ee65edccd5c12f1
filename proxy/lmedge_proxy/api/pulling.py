"""Runs a pull for a client, and tells it the progress in LMEdge's own form or in Ollama's."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
from litestar.types import ASGIApp, Receive, Scope, Send

from lmedge_proxy.api.connection import ClientLeft, Connection
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.errors import RequestError, invalid
from lmedge_proxy.maintenance.pulling import Pull
from lmedge_router.state.node import Node

_LINE_GAP_S = 0.1
# A line is repeated this often, so that no client or gateway takes a node that is hashing for a dead connection.
_REPEAT_S = 5.0
_HEADERS = {"content-type": "application/x-ndjson", "cache-control": "no-cache", "x-accel-buffering": "no"}


class Lines(NamedTuple):
    progress: Callable[[Pull], object]
    ending: Callable[[Pull], tuple[int, object]]  # the status for a reply that is not streamed, and the last line


def _ollamas_ending(pull: Pull) -> tuple[int, object]:
    return (500, {"error": problem}) if (problem := pull.progress.problem) else (200, {"status": "success"})


def _own_ending(pull: Pull) -> tuple[int, object]:
    if not (problem := pull.progress.problem):
        return 200, pull.progress
    error = {"message": problem, "type": "server_error", "param": None, "code": "pull_failed"}
    return 502, {**msgspec.structs.asdict(pull.progress), "error": error}


OWN_LINES = Lines(lambda pull: pull.progress, _own_ending)
# Ollama's clients show one download, so they get the lines of the node that is furthest behind.
OLLAMAS_LINES = Lines(lambda pull: pull.slowest_step or {"status": "pulling manifest"}, _ollamas_ending)


def pull_and_report(
    proxy: Proxy, model: str, nodes: Sequence[Node], insecure: bool, stream: bool, lines: Lines
) -> ASGIApp:
    if not (model.strip() and model.isprintable()):
        raise invalid("model", "must be a model's name, such as llama3.2:3b")
    pull = Pull(proxy.dispatcher.cluster, proxy.dispatcher.discovery, model.strip(), nodes, insecure)

    async def serve(scope: Scope, receive: Receive, _: Send) -> None:
        connection = Connection(receive, scope["state"]["outlet"])
        with contextlib.suppress(ClientLeft):
            try:
                async with proxy.shutdown.guarded():
                    await connection.while_connected(_follow(pull, connection, lines) if stream else pull.run())
            except RequestError:
                pull.give_up("was cut off, since LMEdge is shutting down. The next pull goes on from there")
            status, ending = lines.ending(pull)
            if connection.started:
                await connection.write(msgspec.json.encode(ending) + b"\n", more=False)
            else:
                await connection.send_json(status, msgspec.json.encode(ending), {})

    return serve


async def _follow(pull: Pull, connection: Connection, lines: Lines) -> None:
    await connection.start(200, _HEADERS)
    sent, repeat_at = b"", 0.0
    async with asyncio.TaskGroup() as tasks:
        pulling = tasks.create_task(pull.run())
        while not pulling.done():
            if (line := msgspec.json.encode(lines.progress(pull))) != sent or time.monotonic() >= repeat_at:
                await connection.write((sent := line) + b"\n")
                repeat_at = time.monotonic() + _REPEAT_S
            await asyncio.wait([pulling], timeout=_LINE_GAP_S)
