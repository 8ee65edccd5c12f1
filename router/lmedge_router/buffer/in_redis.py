"""The epoch buffer in Redis. docs/storage.md gives its keys.

Every entry is a lease, renewed by the process that added it, so a process that is killed cannot keep
a slot. A process remembers its own entries, and puts them back if Redis has lost them.
"""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any, TypeVar

import msgspec
from redis import RedisError
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from lmedge_config.addresses import redacted
from lmedge_router.buffer.interface import Backlog, BufferUnavailable, EpochBuffer, LaneName
from lmedge_router.ticket import Placement, Ticket

# The braces keep all keys in one slot of a Redis Cluster; v1 is the format's version.
PREFIX = "{lmedge}:v1"
_LANE_PREFIXES = {"chat": PREFIX, "embedding": f"{PREFIX}:embedding"}
_TIMEOUT_S = 2.0

_Record = TypeVar("_Record", Ticket, Placement)


class RedisBuffer(EpochBuffer):
    kind = "redis"

    def __init__(self, url: str, lease_s: float = 8.0, lane: LaneName = "chat") -> None:
        super().__init__()
        self._keys = [f"{_LANE_PREFIXES[lane]}:{name}" for name in ("waiting", "running", "nodes", "leases")]
        self._channel = f"{_LANE_PREFIXES[lane]}:changes"
        self._url = url
        self._lease_s = lease_s
        self._process = uuid.uuid4().hex
        with self._reporting_faults():
            # One retry replaces a connection that a restart closed. Both scripts can be run twice.
            self._redis = Redis.from_url(
                url, socket_timeout=_TIMEOUT_S, socket_connect_timeout=_TIMEOUT_S, retry=Retry(NoBackoff(), 1)
            )
        self._sync, self._commit = (
            self._redis.register_script(files(__package__).joinpath(name).read_text())
            for name in ("sync.lua", "commit.lua")
        )
        self._own: dict[str, Ticket | Placement] = {}
        self._unsent: set[str] = set()
        self._removed: set[str] = set()
        self._tickets: dict[str, Ticket] = {}
        self._placements: dict[str, Placement] = {}
        self._renewed_at = 0.0
        self._clock_offset_s = 0.0
        self._listener: asyncio.Task[None] | None = None

    async def open(self) -> None:
        with self._reporting_faults():
            seconds, microseconds = await self._redis.time()
        self._clock_offset_s = seconds + microseconds / 1e6 - time.monotonic()
        self._listener = asyncio.create_task(self._listen())

    async def close(self) -> None:
        if self._listener:
            self._listener.cancel()
            await asyncio.wait([self._listener])
        for ticket_id in list(self._own):
            self.remove(ticket_id)
        if self._removed:
            with contextlib.suppress(BufferUnavailable):
                await self.read()
        await self._redis.aclose()

    def now(self) -> float:
        """Redis's clock, which every process shares."""
        return time.monotonic() + self._clock_offset_s

    def add(self, ticket: Ticket) -> None:
        self._own[ticket.id] = self._tickets[ticket.id] = ticket
        self._unsent.add(ticket.id)
        self.wake()

    def remove(self, ticket_id: str) -> None:
        if self._own.pop(ticket_id, None):
            self._unsent.discard(ticket_id)
            self._removed.add(ticket_id)
            self.wake()

    async def changed(self, timeout_s: float) -> None:
        await super().changed(min(timeout_s, self._lease_s / 4))

    async def read(self) -> Backlog:
        with self._reporting_faults():
            waiting, running = await self._exchange()
            # What Redis has lost goes back before anything is planned into slots that are in fact taken.
            if lost := self._own.keys() - self._unsent - {*waiting, *running}:
                self._unsent |= lost
                waiting, running = await self._exchange()
            self._tickets = await self._records(self._keys[0], waiting, self._tickets, Ticket)
            self._placements = await self._records(self._keys[1], running, self._placements, Placement)
        self._note_started(list(self._placements.values()))
        tickets = sorted(self._tickets.values(), key=lambda ticket: ticket.arrival)
        return Backlog(tickets, list(self._placements.values()))

    async def commit(self, placements: Sequence[Placement], slots: Mapping[str, int]) -> list[Placement]:
        wanted = [placement for placement in placements if placement.ticket_id not in self._removed]
        entries = [(*_entry(p.ticket_id, p), slots[p.node]) for p in wanted]
        with self._reporting_faults():
            ids = await self._commit(self._keys, [self._channel, self._process, msgspec.msgpack.encode(entries)])
        started = [placement for placement in wanted if placement.ticket_id.encode() in ids]
        self._note_started(started)
        return started

    def _note_started(self, placements: Sequence[Placement]) -> None:
        for placement in placements:
            self._placements[placement.ticket_id] = placement
            if placement.ticket_id in self._own:
                self._own[placement.ticket_id] = placement

    async def _exchange(self) -> tuple[list[str], list[str]]:
        removed, unsent, started_at = list(self._removed), list(self._unsent), time.monotonic()
        renew = started_at - self._renewed_at >= self._lease_s / 5
        changes = (removed, [_entry(id_, self._own[id_]) for id_ in unsent], list(self._own) if renew else [])
        arguments: list[Any] = [self._channel, self._process, int(self._lease_s * 1000)]
        reply = await self._sync(self._keys, [*arguments, msgspec.msgpack.encode(changes)])
        self._removed.difference_update(removed)
        self._unsent.difference_update(unsent)
        if renew:
            self._renewed_at = started_at
        return msgspec.msgpack.decode(reply, type=tuple[list[str], list[str]])

    async def _records(
        self, key: str, ids: list[str], known: dict[str, _Record], kind: type[_Record]
    ) -> dict[str, _Record]:
        """A record never changes, so only those not seen before are fetched."""
        records = {id_: known[id_] for id_ in ids if id_ in known}
        if new := [id_ for id_ in ids if id_ not in known]:
            stored = await self._redis.execute_command("HMGET", key, *new)  # type: ignore[no-untyped-call]
            for id_, text in zip(new, stored, strict=True):
                if text is not None:
                    records[id_] = msgspec.json.decode(text, type=kind)
        return records

    async def _listen(self) -> None:
        while True:
            with contextlib.suppress(RedisError, OSError):
                async with self._redis.pubsub() as changes:
                    await changes.subscribe(self._channel)
                    while True:
                        message = await changes.get_message(timeout=60)
                        if message and message["data"] != self._process.encode():
                            self.wake()
            await asyncio.sleep(1)

    @contextlib.contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except (RedisError, OSError, ValueError) as error:
            raise BufferUnavailable(f"Redis at {redacted(self._url)} cannot be used: {error}") from error


def _entry(ticket_id: str, record: Ticket | Placement) -> tuple[str, str, str]:
    return (ticket_id, msgspec.json.encode(record).decode(), record.node if isinstance(record, Placement) else "")
