"""Clients that stay for their reply, and clients that vanish."""

import asyncio
import contextlib
import socket
from collections import defaultdict
from urllib.parse import urlsplit

import aiohttp

from lmedge_lab.benchmarks.chaos.replies import Ending, read_reply
from lmedge_lab.benchmarks.chaos.visits import Visit
from lmedge_lab.benchmarks.client import send_chat

_PATH = "/v1/chat/completions"
# Past the default routing.max_wait_s, so that only a request that is lost meets it.
STUCK_S = 330.0
_LINGER_S = {"uploading": 0.01, "waiting": 0.005, "loading": 0.03, "not reading": 0.3}


class Clients:
    def __init__(self, url: str) -> None:
        self._address = urlsplit(url)
        self.session = aiohttp.ClientSession(
            url, connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(total=STUCK_S)
        )
        self.at_node: defaultdict[int, asyncio.Event] = defaultdict(asyncio.Event)
        """Whoever runs the nodes sets these, so that a client can leave at just that point."""
        self._never_read: list[socket.socket] = []

    async def aclose(self) -> None:
        for held in self._never_read:
            held.close()
        await self.session.close()

    async def stay(self, visit: Visit) -> Ending:
        try:
            reply = await send_chat(self.session, "", visit.body)
            return read_reply(visit, reply.status, reply.body)._replace(request_id=reply.request_id)
        except (aiohttp.ClientError, TimeoutError) as error:
            return Ending("malformed", f"no whole reply: {error!r}")

    async def vanish(self, visit: Visit) -> None:
        """One that never reads keeps its socket open to the end, so only the server can free its slot."""
        loop, body = asyncio.get_running_loop(), visit.body
        head = (
            f"POST {_PATH} HTTP/1.1\r\nhost: {self._address.netloc}\r\nconnection: close\r\n"
            f"content-type: application/json\r\ncontent-length: {len(body)}\r\n\r\n"
        )
        # Whether the server took this request in is for the count of traces to say.
        with socket.socket() as client, contextlib.suppress(ConnectionError, TimeoutError):
            client.setblocking(False)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            async with asyncio.timeout(STUCK_S):
                await loop.sock_connect(client, (self._address.hostname, self._address.port))
                await loop.sock_sendall(client, head.encode() + (body[:40] if visit.leaves == "uploading" else body))
                if visit.leaves == "streaming":
                    seen = b""
                    while b"data: " not in seen and (data := await loop.sock_recv(client, 4096)):
                        seen += data
                elif visit.leaves not in ("uploading", "waiting"):
                    await self.at_node[visit.number].wait()
            await asyncio.sleep(_LINGER_S.get(visit.leaves or "", 0))
            if visit.leaves == "never reading":
                self._never_read.append(client.dup())
