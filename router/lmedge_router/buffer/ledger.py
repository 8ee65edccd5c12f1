"""One lane's keys in Redis.

Times are stored by Redis's clock and handed out by the replica's own, so no replica relies on another's.

The keys of chats start with {PREFIX}:v1:, and those of embeddings with {PREFIX}:v1:embedding:. They expire 80 s after
their last use.

- `waiting` and `running` are hashes of tickets and of placements, as JSON, by ticket id.
- `nodes` is a hash with the node of each placement, for counting slots.
- `holders` is a hash with the replica that holds each ticket or placement.
- `leases` is a sorted set of when each replica's one lease of 8 s lapses.
- `changes` is the channel that wakes other replicas.
- `probe` is written for 1 ms, to see whether Redis takes writes. Embeddings have none.
"""

import logging
import time
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from lmedge_router.buffer.interface import LaneName
from lmedge_router.buffer.link import TIMEOUT_S, RedisLink
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)

_Record = TypeVar("_Record", Ticket, Placement)

_NAMES = ("waiting", "running", "nodes", "holders", "leases")
# A smaller difference is more likely the network's delay than a clock that was set, or another server's.
_CLOCK_STEP_S = 0.05


class Listing(NamedTuple):
    waiting: list[str]
    running: list[str]
    replicas: list[str]
    redis_s: float
    joined: bool  # Redis did not know this replica: it is new, or its lease had lapsed, or Redis is empty
    own: int  # how many of the entries Redis takes to be this replica's


class Ledger:
    def __init__(self, link: RedisLink, lane: LaneName, lease_s: float) -> None:
        self._link, self._lease_ms = link, int(lease_s * 1000)
        within = () if lane == "chat" else (lane,)
        self._keys = [link.key(*within, name) for name in _NAMES]
        self._channel = link.key(*within, "changes")
        self._sync, self._commit = (
            link.redis.register_script(files(__package__).joinpath(name).read_text())
            for name in ("sync.lua", "commit.lua")
        )
        self.skew_s = time.time() - time.monotonic()

    async def sync(
        self, removed: Sequence[str], entries: Iterable[Ticket | Placement], afresh: bool = False, leaving: bool = False
    ) -> Listing:
        """Renews the replica's lease, which covers all that it holds. With `afresh`, that is just these entries."""
        changes = msgspec.msgpack.encode((removed, [self._entry(record) for record in entries], afresh, leaving))
        asked_at = time.monotonic()
        with self._link.in_use():
            reply = await self._sync(self._keys, [self._channel, self._link.replica, self._lease_ms, changes])
        listing, now = msgspec.msgpack.decode(reply, type=Listing), time.monotonic()
        if not asked_at - _CLOCK_STEP_S <= listing.redis_s - self.skew_s <= now + _CLOCK_STEP_S:
            self.skew_s = listing.redis_s - (asked_at + now) / 2
        return listing

    async def commit(
        self, placements: Sequence[Placement], slots: Mapping[str, int], unsent: Container[str]
    ) -> list[Placement]:
        entries = msgspec.msgpack.encode([(*self._entry(p), slots[p.node], p.ticket_id in unsent) for p in placements])
        with self._link.in_use():
            ids = set(await self._commit(self._keys, [self._channel, self._link.replica, entries]))
        return [placement for placement in placements if placement.ticket_id.encode() in ids]

    async def records(
        self, kind: type[_Record], ids: Sequence[str], known: Mapping[str, _Record]
    ) -> dict[str, _Record]:
        """Only those not seen before are fetched. One that has gone meanwhile is left out."""
        records = {id_: known[id_] for id_ in ids if id_ in known}
        if len(records) < len(ids):
            new = [id_ for id_ in ids if id_ not in known]
            with self._link.in_use():
                stored = await self._link.redis.hmget(self._keys[kind is Placement], new)
            for id_, text in zip(new, stored, strict=True):
                try:
                    if text is not None:
                        records[id_] = _shifted(msgspec.json.decode(text, type=kind), -self.skew_s)
                except msgspec.DecodeError:
                    logger.debug("%s in Redis cannot be read, and is left to the replica that holds it", id_)
        return records

    async def follow(self, on_change: Callable[[], None]) -> None:
        """Reports other replicas' changes, and each new connection, since some may have been missed.

        Returns once a ping goes unanswered: a server that lost power, or a firewall, closes no connection.
        """
        with self._link.in_use():
            async with self._link.redis.pubsub() as changes:
                await changes.subscribe(self._channel)
                while True:
                    if (message := await changes.get_message(timeout=self._lease_ms / 1000)) is None:
                        await changes.ping()
                        if (message := await changes.get_message(timeout=TIMEOUT_S)) is None:
                            return
                    if message["type"] != "pong" and message["data"] != self._link.replica.encode():
                        on_change()

    def _entry(self, record: Ticket | Placement) -> tuple[str, str, str]:
        """As text, since Redis's MessagePack has no type for bytes."""
        if isinstance(record, Ticket):
            return record.id, msgspec.json.encode(_shifted(record, self.skew_s)).decode(), ""
        return record.ticket_id, msgspec.json.encode(_shifted(record, self.skew_s)).decode(), record.node


def _shifted(record: _Record, by_s: float) -> _Record:
    if isinstance(record, Placement):
        return replace(record, at=record.at + by_s)
    return replace(record, arrival=record.arrival + by_s, deadline=record.deadline and record.deadline + by_s)
