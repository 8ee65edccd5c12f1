"""Comments in each long silence of a stream, so that nothing on the way times out. The first sends the headers."""

import asyncio
from collections.abc import Callable

from lmedge_proxy.api.connection import Connection
from lmedge_proxy.api.dialect import Dialect

# Codex does not count comments, and starts again after five minutes without an event. A slow node can take longer
# than that over its prompt.
_EVENT_EVERY_S = 60.0


class Heartbeats:
    """Most streams never need one, so a timer waits, and a task is made only to write."""

    def __init__(self, connection: Connection, dialect: Dialect, every_s: float, event: Callable[[], bytes]) -> None:
        """`event` gives an event that says nothing new, if the dialect has one."""
        self._connection, self._dialect, self._every_s = connection, dialect, every_s
        self._loop = asyncio.get_running_loop()
        self._event = event
        self._beat_at = self._event_at = connection.written_at
        self._next: asyncio.TimerHandle | asyncio.Task[None] | None = None
        self._wait()

    def close(self) -> None:
        if self._next:
            self._next.cancel()
            self._next = None

    def _wait(self) -> None:
        if heartbeat := self._dialect.heartbeat:
            self._next = self._loop.call_at(self._connection.written_at + self._every_s, self._begin, heartbeat)

    def _begin(self, heartbeat: bytes) -> None:
        self._next = self._loop.create_task(self._beat(heartbeat))

    async def _beat(self, heartbeat: bytes) -> None:
        connection = self._connection
        if self._loop.time() - connection.written_at > self._every_s / 2:
            if connection.written_at != self._beat_at:
                self._event_at = connection.written_at
            if not connection.started:
                # Not the node and tag: a failure could still change them.
                await connection.start(200, self._dialect.stream_headers)
            if self._loop.time() - self._event_at >= _EVENT_EVERY_S:
                heartbeat, self._event_at = heartbeat + self._event(), self._loop.time()
            await connection.write(heartbeat)
            self._beat_at = connection.written_at
        self._wait()
