"""The load client of every benchmark: it sends a chat, times it, and keeps the reply to be checked afterwards."""

import re
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import aiohttp
import msgspec

# A role can be sent early, so the first token is the first chunk that has text.
_TEXT = re.compile(rb'"content": ?"[^"]')


class Reply(NamedTuple):
    body: bytes
    stream: bool
    first_s: float
    total_s: float
    status: int = 200
    request_id: str | None = None

    def chunks(self) -> list[Any]:
        lines = (line for line in self.body.splitlines() if line.startswith(b"data:") and b"{" in line[:7])
        return [msgspec.json.decode(line[5:]) for line in lines]

    def text(self, endings: tuple[str, ...] = ("stop",)) -> str | None:
        """None unless the reply is well formed, and has one of these reasons for its end."""
        try:
            if not self.stream:
                [choice] = msgspec.json.decode(self.body)["choices"]
                return choice["message"]["content"] if choice["finish_reason"] in endings else None
            choices = [choice for chunk in self.chunks() for choice in chunk["choices"]]
            ended = self.body.rstrip().endswith(b"[DONE]") and any(c.get("finish_reason") in endings for c in choices)
            return "".join(choice["delta"].get("content") or "" for choice in choices) if ended else None
        except (ValueError, KeyError, TypeError, msgspec.DecodeError):
            return None


def open_session(silence_s: float) -> aiohttp.ClientSession:
    """With a limit on connections, a backlog would wait in the client, out of the router's sight."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(sock_read=silence_s)
    )


async def send_chat(
    session: aiohttp.ClientSession,
    url: str,
    body: Mapping[str, Any] | bytes,
    key: str | None = None,
    due: float | None = None,
    arrivals: list[float] | None = None,
) -> Reply:
    """Times count from `due`, by `time.monotonic`, so that a client that is late does not flatter the server.

    `arrivals` gets the time of each read from the first token on. A broken connection raises aiohttp's own error.
    """
    payload = aiohttp.BytesPayload(
        body if isinstance(body, bytes) else msgspec.json.encode(body), content_type="application/json"
    )
    headers = {"Authorization": f"Bearer {key}"} if key else None
    received, first_s, began = bytearray(), 0.0, time.monotonic() if due is None else due
    async with session.post(f"{url}/v1/chat/completions", data=payload, headers=headers) as reply:
        async for data in reply.content.iter_any():
            received += data
            if not first_s and _TEXT.search(received):
                first_s = time.monotonic() - began
            if arrivals is not None and first_s:
                arrivals.append(time.monotonic())
    is_stream, request_id = reply.content_type == "text/event-stream", reply.headers.get("x-request-id")
    return Reply(bytes(received), is_stream, first_s, time.monotonic() - began, reply.status, request_id)
