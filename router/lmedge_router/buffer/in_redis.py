"""The epoch buffer that replicas share.

A replica's own entries are kept in an in-process buffer, which is the truth about them, and copied to Redis.

- They are covered by the replica's lease, so one that is killed cannot keep a slot.
- Whatever Redis has lost is put back before anything more is planned.
- A placement is acted on only while the lease is surely alive: the slot may otherwise be another's by now.
- While Redis is away, the in-process buffer serves alone.
"""

import asyncio
import contextlib
import time
from collections.abc import Mapping, Sequence

from lmedge_router.buffer.in_process import InProcessBuffer
from lmedge_router.buffer.interface import Backlog, BufferUnavailable, LaneName
from lmedge_router.buffer.ledger import Ledger, Listing
from lmedge_router.buffer.link import RedisLink
from lmedge_router.ticket import Placement, Ticket

LEASE_S = 8.0
# After Redis is back, how long the other replicas get to put back what they are running.
_REJOIN_S = 1.5
_LISTEN_AGAIN_S = 0.1


class RedisBuffer(InProcessBuffer):
    kind = "redis"

    def __init__(self, link: RedisLink, lane: LaneName = "chat", lease_s: float = LEASE_S) -> None:
        super().__init__()
        self._link, self._lease_s = link, lease_s
        self._ledger = Ledger(link, lane, lease_s)
        self._unsent: set[str] = set()
        self._removed: set[str] = set()
        self._tickets: dict[str, Ticket] = {}
        self._placements: dict[str, Placement] = {}
        self._others: list[Placement] = []
        self._replicas: set[str] = set()
        self._awaited: set[str] = set()
        self._synced_at = self._rejoin_until = 0.0
        self._apart = self._has_news = self._may_read_ahead = self._read_ahead = False
        self._afresh = False  # what Redis has of this replica is in doubt
        self._listener: asyncio.Task[None] | None = None
        link.watch(self._note_news)

    @property
    def fault(self) -> str | None:
        return self._link.fault and f"Degraded: this replica serves from its own buffer. {self._link.fault}"

    @property
    def replicas(self) -> int:
        return max(len(self._replicas), 1)

    @property
    def is_current(self) -> bool:
        return self._apart or time.monotonic() - self._synced_at < self._lease_s / 2

    async def open(self) -> None:
        await self.read()
        self._listener = asyncio.create_task(self._listen())

    async def close(self) -> None:
        while self._listener and self._listener.cancel():
            await asyncio.wait([self._listener], timeout=0.5)
        with contextlib.suppress(BufferUnavailable):
            await self._ledger.sync([], [], leaving=True)

    def add(self, ticket: Ticket) -> None:
        self._unsent.add(ticket.id)
        super().add(ticket)

    def remove(self, ticket_id: str) -> None:
        if ticket_id in self._waiting or ticket_id in self._running:
            self._unsent.discard(ticket_id)
            # A long outage must pile nothing up.
            if not self._apart:
                self._removed.add(ticket_id)
            super().remove(ticket_id)

    async def changed(self, timeout_s: float) -> None:
        """The time-out renews the lease. Changes are announced."""
        rejoin_s = self._rejoin_until - time.monotonic() if self._awaited and not self._apart else timeout_s
        if self._unsent and self._read_ahead:
            self._note_news()
        await super().changed(min(timeout_s, rejoin_s, self._lease_s / 5))
        self._may_read_ahead = True

    async def read(self) -> Backlog:
        self._read_ahead, self._may_read_ahead = self._may_read_ahead and self._only_arrivals(), False
        if self._read_ahead:
            return Backlog(list(self._waiting.values()), list(self._placements.values()))
        try:
            while not await self._read_shared():
                pass
        except BufferUnavailable:
            self._apart = self._afresh = True
            return Backlog(list(self._waiting.values()), [*self._running.values(), *self._last_heard_of()])
        tickets = sorted(self._tickets.values(), key=lambda ticket: ticket.arrival)
        return Backlog(tickets, list(self._placements.values()))

    async def commit(self, placements: Sequence[Placement], slots: Mapping[str, int]) -> list[Placement]:
        if self._apart:
            return await super().commit(placements, slots)
        if self._awaited:
            return []
        try:
            wanted = [placement for placement in placements if placement.ticket_id not in self._removed]
            started = await self._ledger.commit(wanted, slots, self._unsent)
        except BufferUnavailable:
            started = []
        if len(started) < len(placements):
            # Another replica's change says so itself, but a reply that was lost does not.
            asyncio.get_running_loop().call_later(_LISTEN_AGAIN_S, self._note_news)
        if not self.is_current:
            self.wake()
            return []
        self._unsent.difference_update(placement.ticket_id for placement in started)
        self._placements |= {placement.ticket_id: placement for placement in started}
        self._accept(started)
        return started

    def _only_arrivals(self) -> bool:
        """With no queue and no news, a new ticket is planned at once, and sent with its placement in one call."""
        is_settled = not (self._has_news or self._afresh or self._removed or self._tickets or self._awaited)
        return is_settled and bool(self._unsent) and time.monotonic() - self._synced_at < self._lease_s / 4

    def _note_news(self) -> None:
        self._has_news = True
        self.wake()

    async def _read_shared(self) -> bool:
        """Returns whether what was read can be acted on."""
        asked_at, skew_s = time.monotonic(), self._ledger.skew_s
        with self._link.in_use():
            afresh, self._afresh, self._apart, self._has_news = self._afresh, False, False, False
            unsent = [*self._waiting, *self._running] if afresh else self._unsent
            entries = [self._running.get(id_) or self._waiting[id_] for id_ in unsent]
            removed, self._removed, self._unsent = list(self._removed), set(), set()
            own = len(self._waiting) + len(self._running)
            listing = await self._ledger.sync(removed, entries, afresh)
        self._note_replicas(listing, afresh or listing.joined)
        if afresh or listing.joined:
            self._placements = {}
        # A failover, or a call that arrives after its own retry, can bring back what has ended.
        if self._ledger.skew_s != skew_s or listing.own > own:
            self._afresh = True
            return False
        self._synced_at = asked_at
        listed = {*listing.waiting, *listing.running}
        # A failover may also have taken a placement back to the ticket that it was.
        if lost := ((self._waiting.keys() - listed) | self._running.keys() - set(listing.running)) - self._unsent:
            self._unsent |= lost
            return False
        self._tickets = await self._ledger.records(Ticket, listing.waiting, self._tickets | self._waiting)
        self._placements = await self._ledger.records(Placement, listing.running, self._placements | self._running)
        if not self.is_current:
            return False
        self._accept(list(self._placements.values()))
        self._others = [
            placement
            for id_, placement in self._placements.items()
            if id_ not in self._running and id_ not in self._removed
        ]
        return True

    def _note_replicas(self, listing: Listing, after_a_gap: bool) -> None:
        if after_a_gap:
            self._awaited |= self._replicas
            self._rejoin_until = time.monotonic() + _REJOIN_S
        self._replicas = set(listing.replicas)
        self._awaited = self._awaited - self._replicas if time.monotonic() < self._rejoin_until else set()

    def _accept(self, placements: Sequence[Placement]) -> None:
        for placement in placements:
            self._tickets.pop(placement.ticket_id, None)
            if self._waiting.pop(placement.ticket_id, None):
                self._running[placement.ticket_id] = placement

    def _last_heard_of(self) -> list[Placement]:
        """Other replicas' answers, for as long as they were expected to last, but no longer than a lease."""
        now = time.monotonic()
        if now - self._synced_at > self._lease_s:
            return []
        return [p for p in self._others if now < p.at + p.chosen.predictions.time_s]

    async def _listen(self) -> None:
        while True:
            with contextlib.suppress(BufferUnavailable):
                await self._ledger.follow(self._note_news)
            await asyncio.sleep(_LISTEN_AGAIN_S)
