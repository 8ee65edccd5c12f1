"""The Redis Stream that carries messages between replicas.

An entry may be written twice, and read twice. Each replica numbers its entries and sends them in order, so a reader
takes only those with a higher number than the last that it had from that replica.

The key is `findings`. It holds about the last 10,000 entries, and expires a day after the last. An entry has `replica`,
`number`, `held_ms` (how long it waited to be sent), and `finding`, which is one of the messages in messages.py as JSON
of at most 64 KiB. An entry that cannot be read is logged and passed over.
"""

import asyncio
import contextlib
import itertools
import logging
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from lmedge_proxy.messages import ReplicaMessage
from lmedge_router.buffer.interface import BufferUnavailable
from lmedge_router.buffer.link import TIMEOUT_S, RedisLink

logger = logging.getLogger(__name__)

MOST_ENTRIES = 10_000
_KEPT_S = 86_400
_MOST_BYTES = 64 * 1024
_BATCH = 100
_GATHER_S = 0.02
# A read blocks for less than the socket's timeout, or it would be taken for a dead connection.
_BLOCK_MS = int(TIMEOUT_S * 600)
_DECODER: msgspec.json.Decoder[ReplicaMessage] = msgspec.json.Decoder(ReplicaMessage)


class Heard(NamedTuple):
    message: ReplicaMessage
    age_s: float  # by Redis's clock, and the time that it waited to be sent
    own: bool
    sent: float  # in Unix seconds by this machine's clock, worked out from the age


class _Unsent(NamedTuple):
    number: int
    body: bytes
    at: float


class Stream:
    def __init__(self, link: RedisLink, take: Callable[[Sequence[Heard]], Awaitable[None]]) -> None:
        self._link, self._take = link, take
        self._key = link.key("findings")
        self._numbers = itertools.count(1)
        self._backlog: deque[_Unsent] = deque(maxlen=MOST_ENTRIES)
        self._dropped = 0
        self._cursor = (0, 0)
        self._latest: OrderedDict[bytes, int] = OrderedDict()
        self._due, self._back = asyncio.Event(), asyncio.Event()
        self._sending, self._taking, self._asking = asyncio.Lock(), asyncio.Lock(), asyncio.Semaphore(4)
        self._timer: asyncio.TimerHandle | None = None
        link.watch(self._link_changed)

    def send(self, message: ReplicaMessage, urgent: bool = True) -> None:
        """Never waits or fails. What is not urgent is gathered for a moment, so that a reply gets out first."""
        try:
            body = msgspec.json.encode(message)
        except (ValueError, msgspec.EncodeError):
            body = b""
        if not 0 < len(body) <= _MOST_BYTES:
            logger.warning("A finding (%s) is too large or malformed to be shared", type(message).__name__)
            return
        if len(self._backlog) == MOST_ENTRIES:
            if not self._dropped:
                logger.warning("The backlog for Redis is full: other replicas will not get its oldest traces")
            self._dropped += 1
        loop = asyncio.get_running_loop()
        self._backlog.append(_Unsent(next(self._numbers), body, loop.time()))
        if urgent:
            self._due.set()
        elif self._timer is None:
            self._timer = loop.call_later(_GATHER_S, self._due.set)

    async def keep_sending(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            if self._timer:
                self._timer.cancel()
            self._timer = None
            await self.flush()

    async def flush(self) -> None:
        """While Redis is away, the backlog stays."""
        with contextlib.suppress(BufferUnavailable):
            async with self._sending:
                while self._backlog:
                    await self._write(list(itertools.islice(self._backlog, _BATCH)))
                if self._dropped:
                    logger.warning("Findings that other replicas will not get: %d", self._dropped)
                    self._dropped = 0

    async def keep_reading(self) -> None:
        while True:
            self._back.clear()
            try:
                await self._read(_BLOCK_MS)
            except BufferUnavailable:
                await self._back.wait()

    async def catch_up(self) -> None:
        with contextlib.suppress(BufferUnavailable):
            async with self._asking:
                while await self._read(None) == _BATCH:
                    pass

    def _link_changed(self) -> None:
        if not self._link.fault:
            # Reading starts over, since Redis may now be another server, whose ids are lower.
            self._cursor = (0, 0)
            self._back.set()
            self._due.set()

    async def _write(self, batch: Sequence[_Unsent]) -> None:
        now = asyncio.get_running_loop().time()
        with self._link.in_use():
            calls = self._link.redis.pipeline(transaction=False)
            for number, body, at in batch:
                held_ms = int((now - at) * 1000)
                calls.xadd(
                    self._key,
                    {"replica": self._link.replica, "number": number, "held_ms": held_ms, "finding": body},
                    maxlen=MOST_ENTRIES,
                )
            calls.expire(self._key, _KEPT_S)
            await calls.execute()
        while self._backlog and self._backlog[0].number <= batch[-1].number:
            self._backlog.popleft()

    async def _read(self, block_ms: int | None) -> int:
        with self._link.in_use():
            calls = self._link.redis.pipeline(transaction=False)
            calls.xread({self._key: "{}-{}".format(*self._cursor)}, count=_BATCH, block=block_ms)
            calls.time()
            streams, (seconds, microseconds) = await calls.execute()
        now_ms, entries = seconds * 1000 + microseconds // 1000, streams[0][1] if streams else []
        # A caller that leaves must not take with it entries that are already marked as read.
        await asyncio.shield(self._hand_over(entries, now_ms, time.time()))
        if not entries and self._cursor[0] > now_ms and block_ms:
            # Redis's clock went back. If it also lost the Stream, new entries have ids below the cursor.
            with self._link.in_use():
                if not await self._link.redis.xrange(self._key, "{}-{}".format(*self._cursor), count=1):
                    self._cursor = (0, 0)
        return len(entries)

    async def _hand_over(self, entries: Sequence[Any], now_ms: int, now: float) -> None:
        """`now_ms` by Redis's clock is `now` by this machine's."""
        async with self._taking:
            heard = []
            for entry_id, fields in entries:
                at_ms, place = map(int, entry_id.split(b"-"))
                self._cursor = max(self._cursor, (at_ms, place))
                try:
                    if self._is_new(fields[b"replica"], int(fields[b"number"])):
                        age_s = max(now_ms - at_ms + int(fields[b"held_ms"]), 0) / 1000
                        own = fields[b"replica"] == self._link.replica.encode()
                        # Of its own messages a replica reads only labels, so that all replicas apply those in one
                        # order.
                        if not own or fields[b"finding"].startswith(b'{"type":"labelled"'):
                            heard.append(Heard(_DECODER.decode(fields[b"finding"]), age_s, own, now - age_s))
                except (KeyError, ValueError, OverflowError, RecursionError, msgspec.DecodeError):
                    logger.warning("Entry %s of %s cannot be read, and is passed over", entry_id.decode(), self._key)
            await self._take(heard)

    def _is_new(self, replica: bytes, number: int) -> bool:
        if number <= self._latest.get(replica, 0):
            return False
        self._latest[replica] = number
        self._latest.move_to_end(replica)
        if len(self._latest) > MOST_ENTRIES:
            self._latest.popitem(last=False)
        return True
