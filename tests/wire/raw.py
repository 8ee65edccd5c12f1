"""HTTP by hand, for what no client library would send."""

import asyncio
import json
import re
import socket

from tests.rig import user

CHAT = json.dumps({"model": "llama3.2:3b", "messages": user("When is high tide?")}).encode()


def head(*headers, line="POST /v1/chat/completions"):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "\r\n"]).encode()


def post(*headers, body=CHAT, path="/v1/chat/completions"):
    return head(*headers, f"Content-Length: {len(body)}", line=f"POST {path}") + body


def get(path="/healthz", *headers):
    return head(*headers, line=f"GET {path}")


class RawClient:
    """It reads only when asked to, and its socket holds little."""

    def __init__(self, url):
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
        self.socket.connect(("127.0.0.1", int(url.rpartition(":")[2])))
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop, self._data = asyncio.get_running_loop(), bytearray()

    async def send(self, data):
        await self._loop.sock_sendall(self.socket, data)

    async def receive(self):
        """Returns False once the server has closed."""
        try:
            data = await self._loop.sock_recv(self.socket, 2**16)
        except ConnectionResetError:
            return False
        self._data += data
        return bool(data)

    async def reply(self):
        """The status and the body of the next reply, which must have a length."""
        while (end := self._data.find(b"\r\n\r\n")) < 0:
            assert await self.receive()
        end += 4
        length = int(re.search(rb"content-length: (\d+)", self._data[:end])[1])
        while len(self._data) < end + length:
            assert await self.receive()
        status, body = int(self._data[9:12]), bytes(self._data[end : end + length])
        del self._data[: end + length]
        return status, body

    async def rest(self):
        """All that comes until the server closes."""
        while await self.receive():
            pass
        return bytes(self._data)
