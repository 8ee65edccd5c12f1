"""Closes the connections of clients that keep the server waiting.

Time is counted in rounds of the watch, and is never read from a clock. While the process is suspended or its event
loop is held up there are no rounds, so that time is not held against any client.
"""

import asyncio
import sys
from collections import OrderedDict
from collections.abc import Callable
from typing import Any
from weakref import proxy

from lmedge_proxy.api.sockets.parsing import BoundedHttp
from lmedge_proxy.api.sockets.unread import hang_up, unread_bytes

# Longer than clients keep an idle connection, so that it is never closed under a new request.
_KEEP_ALIVE_S = 75
_SHORTEST_ROUND_S, _LONGEST_ROUND_S, _ROUNDS_PER_LIMIT = 0.01, 1.0, 10
# The other file descriptors are for calls to nodes, Redis and the registry.
_CLIENTS_SHARE = 0.75
# The newest connections may be idle only because their requests have not been read yet.
_NEVER_EVICTED = 16


class Watch:
    def __init__(self, slow_client_s: Callable[[], float]) -> None:
        self._slow_client_s = slow_client_s
        self._most_connections = _CLIENTS_SHARE * _most_open_files()
        self._connections: set[WatchedHttp] = set()
        # Those for which the server is doing no work. The one that has been quiet for longest comes first.
        self._idle: OrderedDict[WatchedHttp, None] = OrderedDict()

    async def run(self) -> None:
        while True:
            limit_s = self._slow_client_s()
            round_s = min(max(limit_s / _ROUNDS_PER_LIMIT, _SHORTEST_ROUND_S), _LONGEST_ROUND_S)
            await asyncio.sleep(round_s)
            self.make_round(round_s, limit_s)

    def make_round(self, round_s: float, limit_s: float) -> None:
        for connection in [each for each in self._connections if each.is_overdue(round_s, limit_s)]:
            hang_up(connection.transport)

    def opened(self, connection: "WatchedHttp") -> None:
        self._connections.add(connection)
        self.note_idle(connection)
        if len(self._connections) > self._most_connections and len(self._idle) > _NEVER_EVICTED:
            self.closed(quietest := next(iter(self._idle)))
            hang_up(quietest.transport)

    def closed(self, connection: "WatchedHttp") -> None:
        self._connections.discard(connection)
        self._idle.pop(connection, None)

    def note_idle(self, connection: "WatchedHttp") -> None:
        if connection in self._connections:
            self._idle[connection] = None

    def note_busy(self, connection: "WatchedHttp") -> None:
        self._idle.pop(connection, None)

    def note_progress(self, connection: "WatchedHttp") -> None:
        if connection in self._idle:
            self._idle.move_to_end(connection)


class WatchedHttp(BoundedHttp):
    """The application finds it in a request's state, as `socket`."""

    __slots__ = (
        "_behind_s",
        "_is_expendable",
        "_on_leave",
        "_silent_s",
        "_stalled_s",
        "_unread_bytes",
        "_watch",
        "is_streaming",
    )

    def __init__(self, watch: Watch, **others: Any) -> None:
        super().__init__(**others)
        self._watch = watch
        # A weak reference, so that a closed connection leaves no cycle for the garbage collector.
        self.app_state = {**self.app_state, "socket": proxy(self)}
        self.is_streaming = False  # so a client that falls behind holds a node's slot
        self._is_expendable = False
        self._unread_bytes = 0
        self._silent_s = 0.0  # waiting for a request, or for the rest of one
        self._stalled_s = 0.0  # since the client last read anything
        self._behind_s = 0.0  # in all, of this stream
        self._on_leave: Callable[[], None] | None = None

    def call_when_left(self, callback: Callable[[], None]) -> None:
        """Holds until the reply to the request under way is complete. It spares each request a task that listens."""
        self._on_leave = callback
        # A large body pauses the reading, and only a socket that is being read shows that its client has left.
        self.flow.resume_reading()
        self._report_leaving()

    def _report_leaving(self) -> None:
        # With requests in the pipeline, `cycle` is the last of those and not the one under way.
        if self._on_leave and self.cycle.disconnected and not self.pipeline:
            self.loop.call_soon(self._on_leave)

    def mark_expendable(self) -> None:
        """The request under way is owed nothing, so it may be cut to make room or to shut down."""
        self._is_expendable = True
        self._watch.note_idle(self)

    def is_overdue(self, round_s: float, limit_s: float) -> bool:
        """Counts one round. A wait may have begun at the very end of its first, which therefore does not count."""
        # Asking the kernel is a system call, so it is left out while a reply flows and once all of it has gone.
        may_be_behind = self.transport.get_write_buffer_size() or not (self.is_answering or self._silent_s)
        before, self._unread_bytes = self._unread_bytes, unread_bytes(self.transport) if may_be_behind else 0
        if self._unread_bytes != before:
            self._stalled_s = 0.0
            self._watch.note_progress(self)
        if self._unread_bytes:
            self._stalled_s += round_s
            if self.is_streaming and self.flow.write_paused:
                self._behind_s += round_s
            return max(self._stalled_s, self._behind_s) > limit_s + round_s
        if self.is_answering:
            return False
        self._silent_s += round_s
        is_kept_alive = self.cycle is not None and not self.in_request
        return self._silent_s > (_KEEP_ALIVE_S if is_kept_alive else limit_s) + round_s

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch.opened(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.closed(self)
        super().connection_lost(exc)
        self._report_leaving()
        # The callback leads back to this connection, and would leave a cycle.
        self._on_leave = None

    def on_message_begin(self) -> None:
        self._silent_s = 0.0
        super().on_message_begin()

    def on_body(self, body: bytes) -> None:
        self._watch.note_progress(self)
        super().on_body(body)

    def on_message_complete(self) -> None:
        super().on_message_complete()
        if self.is_answering and not self._is_expendable:
            self._watch.note_busy(self)

    def on_response_complete(self) -> None:
        super().on_response_complete()
        # The watch ends idle connections. uvicorn's own timer would run on while the process is suspended.
        self._unset_keepalive_if_required()
        self.is_streaming = self._is_expendable = False
        self._on_leave = None
        self._silent_s = self._stalled_s = self._behind_s = 0.0
        if not self.is_answering:
            self._watch.note_idle(self)

    def shutdown(self) -> None:
        if self._is_expendable:
            self.transport.close()
        super().shutdown()


def _most_open_files() -> float:
    if sys.platform == "win32":
        return float("inf")
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return float("inf") if soft == resource.RLIM_INFINITY else soft
