"""The part of a deep backlog that an epoch needs to see, so that planning does not grow with the queue."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from lmedge_router.costing.assessment import in_batches
from lmedge_router.policies.order import order
from lmedge_router.policies.turns import HORIZON
from lmedge_router.state.candidates import Candidates, Flags
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

_REFRESHED_AT_ONCE = 48
# A slow node is given background work only if the plan sees how much waits for the fast ones. So a free slot takes up
# many such tickets, each of which counts as this share of one.
_BACKGROUND_SHARE = 2 / HORIZON
# In a backlog over twice _FRONT deep, only the first _FRONT are sorted at each epoch. The rest wait for _ASIDE_S.
_FRONT, _ASIDE_S = 4 * HORIZON, 1.0


class _Summary(NamedTuple):
    least_s: float
    rows: int  # one bit for each candidate that the ticket may use
    made_at: float


class _Aside(NamedTuple):
    summaries: dict[str, _Summary]
    rows: int
    until: float


class Shortlist:
    """The head of the queue, and for each free slot the first tickets that can use it, or its loaded models.

    A ticket is assessed once, and again now and then, as speeds are learned.
    """

    def __init__(self) -> None:
        self._summaries: dict[str, _Summary] = {}
        self._candidates: Candidates | None = None
        self._aside: _Aside | None = None

    def of(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> Sequence[Ticket]:
        if len(waiting) <= HORIZON:
            self._summaries, self._aside = {}, None
            return waiting
        if aside := self._aside:
            front = [ticket for ticket in waiting if ticket.id not in aside.summaries]
            if now < aside.until and cluster.candidates is self._candidates and 2 * HORIZON <= len(front) <= 2 * _FRONT:
                chosen, _, wanted = self._choose(front, cluster, now)
                if not wanted & aside.rows:
                    return [front[i] for i in chosen]
            self._summaries, self._aside = aside.summaries | self._summaries, None
        chosen, turns, _ = self._choose(waiting, cluster, now)
        if len(waiting) > 2 * _FRONT:
            ids = (waiting[i].id for i in set(turns[_FRONT:]).difference(chosen))
            summaries = {ticket_id: self._summaries.pop(ticket_id) for ticket_id in ids}
            self._aside = _Aside(summaries, _any_of({summary.rows for summary in summaries.values()}), now + _ASIDE_S)
        return [waiting[i] for i in chosen]

    def _choose(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> tuple[list[int], list[int], int]:
        """Returns the chosen tickets, the order of all, and the rows of free slots that still lack tickets."""
        summaries = self._summarise(waiting, cluster, now)
        turns = order(waiting, [summary.least_s for summary in summaries], [0.0] * len(waiting), cluster, now)
        openings = _openings(cluster)
        wanted, chosen = _any_of(openings), turns[:HORIZON]
        for place, i in enumerate(turns):
            if not wanted:
                break
            if rows := summaries[i].rows & wanted:
                if place >= HORIZON:
                    chosen.append(i)
                opening = next(opening for opening in openings if opening & rows)
                openings[opening] -= _BACKGROUND_SHARE if waiting[i].priority == "background" else 1
                if openings[opening] <= 0:
                    del openings[opening]
                    wanted = _any_of(openings)
        return chosen, turns, wanted

    def _summarise(self, waiting: Sequence[Ticket], cluster: ClusterView, now: float) -> list[_Summary]:
        known = self._summaries if cluster.candidates is self._candidates else {}
        self._candidates = cluster.candidates
        self._summaries = known = {ticket.id: known[ticket.id] for ticket in waiting if ticket.id in known}
        stale_at = now - cluster.routing.epoch_s
        stale = sorted(
            (t for t in waiting if t.id in known and known[t.id].made_at < stale_at), key=lambda t: known[t.id].made_at
        )
        due = [*(ticket for ticket in waiting if ticket.id not in known), *stale[:_REFRESHED_AT_ONCE]]
        for batch in in_batches(due, cluster, cluster.candidates.resident_window):
            least_s = np.where(batch.allowed, batch.run_s, np.inf).min(axis=1, initial=np.inf)
            for ticket, least, allowed in zip(
                batch.tickets, np.nan_to_num(least_s, posinf=0).tolist(), batch.allowed, strict=True
            ):
                known[ticket.id] = _Summary(least, _bits(allowed), now)
        return [known[ticket.id] for ticket in waiting]


def _openings(cluster: ClusterView) -> dict[int, float]:
    """Sets of rows, and how many tickets are wanted for each: loaded models first, then whole nodes."""
    candidates = cluster.candidates
    streams = Counter(placement.node for placement in cluster.running)
    resident = _bits(candidates.resident_window > 0)
    loaded, whole = {}, {}
    for node, rows in zip(candidates.nodes, candidates.rows_of, strict=True):
        if node.usable and (free := node.slots - streams[node.name]) > 0:
            bits = (1 << rows.stop) - (1 << rows.start)
            loaded[bits & resident] = whole[bits] = free + 1
    return {bits: count for bits, count in itertools.chain(loaded.items(), whole.items()) if bits}


def _any_of(openings: Iterable[int]) -> int:
    return reduce(int.__or__, openings, 0)


def _bits(flags: Flags) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
