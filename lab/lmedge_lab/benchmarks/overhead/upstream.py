"""Nodes that cost next to nothing, in a process of their own. Run with a file of listings; prints a port for each.

`POST /pace` on any of them sets how all of them answer, and holds for the streams under way too. Under `/llama`,
each is a llama-server.
"""

import asyncio
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import httptools
import msgspec
import uvloop
from msgspec import Struct

from lmedge_lab.benchmarks.overhead import canned
from lmedge_lab.benchmarks.overhead.canned import Listings, Pace

_BACKLOG = 4_096


class _Options(Struct):
    num_ctx: int = 4_096


class _Asked(Struct):
    model: str = ""
    name: str = ""
    stream: bool | None = None
    keep_alive: Any = None
    options: _Options = msgspec.field(default_factory=_Options)


class _Node:
    def __init__(self, listings: Listings) -> None:
        self.listings, self.tags = listings, msgspec.json.encode({"models": list(listings.tags.values())})
        self.windows: dict[str, int] = {}

    def in_memory(self) -> bytes:
        return canned.in_memory(self.listings, self.windows)


class _Connection(asyncio.Protocol):
    def __init__(self, node: _Node, pace: Pace) -> None:
        self._node, self._pace, self._parser = node, pace, httptools.HttpRequestParser(self)
        self._path = b""
        self._body: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._loop = cast(asyncio.Transport, transport), asyncio.get_running_loop()

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_url(self, url: bytes) -> None:
        self._path += url

    def on_body(self, body: bytes) -> None:
        self._body.append(body)

    def on_message_complete(self) -> None:
        path, body, node = self._path, b"".join(self._body), self._node
        self._path, self._body = b"", []
        asked = msgspec.json.decode(body or b"{}", type=_Asked)
        match path:
            case b"/api/chat":
                node.windows[asked.model] = asked.options.num_ctx
                self._chat(canned.OLLAMA, asked.model, asked.stream is not False, len(body))
            case b"/v1/chat/completions":
                self._chat(canned.OPENAI, asked.model, bool(asked.stream), len(body))
            case b"/llama/v1/chat/completions":
                self._chat(canned.LLAMA, asked.model, bool(asked.stream), len(body))
            case b"/llama/v1/models":
                self._send(canned.LLAMA_MODELS)
            case b"/llama/props":
                self._send(canned.LLAMA_PROPS)
            case b"/api/generate" if asked.keep_alive == 0:
                node.windows.pop(asked.model, None)
                self._send(b'{"done":true,"done_reason":"unload"}')
            case b"/api/tags":
                self._send(node.tags)
            case b"/api/ps":
                self._send(node.in_memory())
            case b"/api/show" if shown := node.listings.shown.get(asked.model or asked.name):
                self._send(bytes(shown))
            case b"/api/version" | b"/health":
                self._send(bytes(node.listings.version))
            case b"/pace":
                given = msgspec.json.decode(body, type=Pace)
                self._pace.chunks, self._pace.gap_s = given.chunks, given.gap_s
                self._send(b"{}")
            case _:
                self._send(b'{"error":"not found"}', b"404 Not Found")

    def _send(self, body: bytes, status: bytes = b"200 OK") -> None:
        head = b"HTTP/1.1 %b\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n" % (status, len(body))
        self._transport.write(head + body)

    def _chat(self, dialect: canned.Dialect, model: str, stream: bool, body_bytes: int) -> None:
        prompt_tokens = body_bytes // 4
        if not stream:
            self._send(dialect.whole(model, prompt_tokens, self._pace))
            return
        head = b"HTTP/1.1 200 OK\r\nContent-Type: %b\r\nTransfer-Encoding: chunked\r\n\r\n" % dialect.media_type

        def ending(chunks: int) -> bytes:
            return _framed(dialect.last(model, prompt_tokens, Pace(chunks, self._pace.gap_s))) + b"0\r\n\r\n"

        piece = functools.partial(_piece, dialect, model)
        if self._pace.gap_s:
            self._transport.write(head)
            self._step(piece, ending, 0, self._loop.time())
        else:
            self._transport.write(b"".join([head, *map(piece, range(self._pace.chunks)), ending(self._pace.chunks)]))

    def _step(self, piece: Callable[[int], bytes], ending: Callable[[int], bytes], sent: int, due: float) -> None:
        if self._transport.is_closing():
            return
        if sent >= self._pace.chunks:
            self._transport.write(ending(sent))
            return
        self._transport.write(piece(sent))
        due += self._pace.gap_s
        self._loop.call_at(due, self._step, piece, ending, sent + 1, due)


@functools.lru_cache(maxsize=8_192)
def _piece(dialect: canned.Dialect, model: str, number: int) -> bytes:
    return _framed(dialect.piece(model, canned.word(number)))


def _framed(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


async def _serve(nodes: list[Listings]) -> None:
    loop, pace = asyncio.get_running_loop(), Pace()
    connections = [functools.partial(_Connection, _Node(listings), pace) for listings in nodes]
    servers = [await loop.create_server(connect, "127.0.0.1", 0, backlog=_BACKLOG) for connect in connections]
    print(*(server.sockets[0].getsockname()[1] for server in servers), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_serve(msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=list[Listings])))
