"""Sends one line of a batch, and sorts what comes back: an end, or a reason to send it again."""

import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

import aiohttp
import msgspec
from msgspec import Struct, field

from lmedge.batching.job import Problem, Reply
from lmedge.failure import CommandError
from lmedge.running_server import KEY_ADVICE, RunningServer

_CONNECT_S, _PROBE_AFTER_S = 10, 60
# These would fail every line alike.
_OF_THE_COMMAND = ("invalid_api_key", "origin_not_allowed", "host_not_allowed", "keys_required", "unknown_route")


class Verdict(Enum):
    ENDED = auto()  # with an answer, or with an error that would come again
    WAIT = auto()  # the server or its nodes are away or busy, which is no fault of the line's
    BROKE = auto()  # a node failed, or the connection did. The line may be the cause, so it gets only some tries.


class Account(Struct):
    """The `lmedge` object of a reply."""

    node: str | None = None
    model: str | None = None
    wait_s: float = 0.0
    actual_s: float = 0.0


class Usage(Struct):
    prompt_tokens: int = 0
    completion_tokens: int = 0
    input_tokens: int = 0
    output_tokens: int = 0


class _Body(Struct):
    lmedge: Account | None = None
    usage: Usage | None = None
    error: Problem | None = None


class Sent(Struct):
    verdict: Verdict
    reply: Reply
    account: Account = field(default_factory=Account)
    usage: Usage = field(default_factory=Usage)
    retry_after_s: float | None = None


class Client(NamedTuple):
    http: aiohttp.ClientSession
    server: RunningServer

    async def send(self, route: str, body: bytes) -> Sent:
        key = next(iter(self.server.keys), None)
        headers = {"content-type": "application/json"} | ({"authorization": f"Bearer {key}"} if key else {})
        try:
            async with self.http.post(
                self.server.url + route, data=body, headers=headers, allow_redirects=False
            ) as got:
                status, replied, data = got.status, got.headers, await got.read()
        except aiohttp.ClientSSLError as error:
            raise CommandError(f"No secure connection to {self.server.url} can be made: {error.os_error}") from None
        except (aiohttp.ClientConnectorError, TimeoutError):
            return _without_reply(Verdict.WAIT, "server_away", f"No LMEdge answers at {self.server.url}.")
        except (aiohttp.ClientError, OSError):
            return _without_reply(Verdict.BROKE, "connection_lost", "The server closed the connection.")
        return self._sorted(status, replied, data)

    def _sorted(self, status: int, headers: Mapping[str, str], data: bytes) -> Sent:
        try:
            body = msgspec.json.decode(data, type=_Body)
        except (msgspec.DecodeError, RecursionError):
            body = _Body()
        # JSON has line ends only between its tokens, and the output has one record on each line.
        reply = Reply(status, headers.get("x-request-id", ""), data.replace(b"\n", b"").replace(b"\r", b""), body.error)
        if status == 200 and body.lmedge:
            return Sent(Verdict.ENDED, reply, body.lmedge, body.usage or Usage())
        told = headers.get("retry-after", "")
        retry_after_s = float(told) if told.isascii() and told.isdigit() else None
        if body.error is None:
            if status in (408, 429) or status >= 500:
                away = _without_reply(Verdict.WAIT, "server_away", f"A gateway answered {status} for LMEdge.")
                return msgspec.structs.replace(away, retry_after_s=retry_after_s)
            if status == 413:
                return _without_reply(Verdict.ENDED, "body_too_large", "A gateway refused the request as too large.")
            raise CommandError(f"The server at {self.server.url} answered {status}, and not as LMEdge does.")
        if body.error.code in _OF_THE_COMMAND:
            advice = KEY_ADVICE if status == 401 else ""
            raise CommandError(f"{self.server.url} answered {status}: {body.error.message}{advice}")
        return Sent(_verdict(status, body.error.code), reply, retry_after_s=retry_after_s)


def _verdict(status: int, code: str | None) -> Verdict:
    if code in ("deadline_unreachable", "request_crashed_node"):
        return Verdict.ENDED
    return Verdict.WAIT if status in (408, 429, 503) else Verdict.BROKE if status >= 500 else Verdict.ENDED


def _without_reply(verdict: Verdict, code: str, message: str) -> Sent:
    return Sent(verdict, Reply(0, "", b"null", Problem(code, message)))


@asynccontextmanager
async def connected(server: RunningServer) -> AsyncIterator[Client]:
    """A line may wait for hours, so there is no time limit on a reply."""
    connector = aiohttp.TCPConnector(limit=0, socket_factory=_probing_socket, keepalive_timeout=2)
    timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_S)
    async with aiohttp.ClientSession(connector=connector, timeout=timeout) as http:
        yield Client(http, server)


def _probing_socket(address: tuple[Any, ...]) -> socket.socket:
    """A server whose machine loses power closes no connection. TCP's own probes find that out."""
    made = socket.socket(*address[:3])
    made.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if option := getattr(socket, "TCP_KEEPIDLE", None) or getattr(socket, "TCP_KEEPALIVE", None):
        made.setsockopt(socket.IPPROTO_TCP, option, _PROBE_AFTER_S)
    return made
