"""What the placements of the last few minutes say about the next few.

It is drawn from the buffer's list of running placements, which every process on one buffer sees. Another replica's
may start and end between two looks at that list, and is then reported afterwards.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from lmedge_router.state.conversations import REMEMBERED, Conversations
from lmedge_router.state.keep_alive import DEFAULT_KEEP_ALIVE_S
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement

# A node's busy share is a mean over the time of this many requests like its latest. So a burst shows as soon on a
# node whose answers take a second as on one whose answers take a minute.
_BUSY_REQUESTS = 2
# Users take turns by the node time that they have had within this time.
_USAGE_S = 60.0


class Fading:
    """Sums whose terms fade by a factor of e in `life_s`."""

    def __init__(self, life_s: float) -> None:
        self._life_s = life_s
        self._sums: dict[Hashable, tuple[float, float]] = {}
        self._prune_at = REMEMBERED

    def of(self, key: Hashable, now: float) -> float:
        value, at = self._sums.get(key, (0.0, now))
        return value * math.exp(min(at - now, 0) / self._life_s)

    def add(self, key: Hashable, amount: float, now: float) -> None:
        # A term that is reported late has been fading meanwhile.
        value, at = self._sums.get(key, (0.0, now))
        faded = math.exp(-abs(now - at) / self._life_s)
        self._sums[key] = (max(value * faded + amount, 0), now) if now >= at else (max(value + amount * faded, 0), at)
        if len(self._sums) > self._prune_at:
            self._sums = {kept: entry for kept, entry in self._sums.items() if now - entry[1] < 10 * self._life_s}
            self._prune_at = max(2 * len(self._sums), REMEMBERED)


class History:
    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.conversations = Conversations()
        self.busy = np.zeros(0)  # each node's recent share of slots in use
        self.usage_s = Fading(_USAGE_S)  # by owner, and by (owner, user)
        # Demand for a model is remembered for as long as Ollama keeps an idle one.
        self.requests = Fading(DEFAULT_KEEP_ALIVE_S)  # by (node,), and by (node, tag)
        self.loaded_at: dict[str, float] = {}  # by node: when it was last given a request that needed a load
        self._index: dict[str, int] = {}
        self._stream_s: dict[str, tuple[float, float]] = {}  # by node: `stream_s`, and when it was last worked out
        self._running: dict[str, Placement] = {}
        self._at: float | None = None
        self._counted: OrderedDict[str, bool] = OrderedDict()  # by ticket: whether it was only reported afterwards
        self.reconfigure(nodes)

    def reconfigure(self, nodes: Mapping[str, Node]) -> None:
        """The arrays are replaced, not changed, since a plan in another thread may be reading them."""
        self.busy = np.array([self.busy[self._index[name]] if name in self._index else 0.0 for name in nodes])
        self._nodes, self._busy_s = nodes, np.full(len(nodes), _USAGE_S)
        self._index = {name: i for i, name in enumerate(nodes)}
        self._slots = np.array([node.slots for node in nodes.values()])
        self.conversations.keep_only(nodes)
        self.loaded_at = {name: at for name, at in self.loaded_at.items() if name in nodes}
        self._stream_s = {name: total for name, total in self._stream_s.items() if name in nodes}
        self._running = {ticket_id: p for ticket_id, p in self._running.items() if p.node in nodes}
        streams = Counter(placement.node for placement in self._running.values())
        self._streams = np.array([streams[name] for name in nodes], dtype=float)

    def stream_s(self, node: str, now: float) -> float:
        """The time that all streams together have run on the node. Its growth shows how many ran at once."""
        total_s, at = self._stream_s.get(node, (0.0, now))
        return total_s + self._streams.item(self._index[node]) * max(now - at, 0) if node in self._index else 0.0

    def observe(self, running: Sequence[Placement], now: float) -> None:
        """To be called whenever a placement starts or ends."""
        if self._at is not None and now > self._at:
            moved = -np.expm1((self._at - now) / self._busy_s)
            self.busy = self.busy + (self._streams / self._slots - self.busy) * moved
        self._at = now
        listed = {p.ticket_id: p for p in running if p.node in self._nodes and not self._counted.get(p.ticket_id)}
        before, self._running = self._running, listed
        for ticket_id, placement in before.items():
            if ticket_id not in self._running:
                self._ended(placement, now)
        for ticket_id, placement in self._running.items():
            if ticket_id not in before:
                self._started(placement, now)

    def observe_ended(self, placement: Placement, now: float) -> None:
        """Counts a placement that another replica has finished, unless it was seen running and so counted already."""
        if placement.node in self._nodes and placement.ticket_id not in self._counted:
            self._started(placement, now)
            self._ended(placement, now)
            self._counted[placement.ticket_id] = True

    def _started(self, placement: Placement, now: float) -> None:
        self._counted[placement.ticket_id] = False
        if len(self._counted) > REMEMBERED:
            self._counted.popitem(last=False)
        node, predicted = self._nodes[placement.node], placement.chosen.predictions
        self._count_stream(node.name, 1, now)
        self._busy_s[self._index[node.name]] = _BUSY_REQUESTS * predicted.time_s or _USAGE_S
        if placement.cold:
            self.loaded_at[node.name] = now
        tag = node.tags.get(placement.tag)
        slots, prefill_tokens_s = (node.slots_of(tag), node.speed.rates(tag)[1]) if tag else (node.slots, math.inf)
        self.conversations.note_start(placement, slots, prefill_tokens_s)
        if placement.priority == "interactive":
            self._charge(placement, predicted.time_s, now)
            self.requests.add((node.name,), 1, now)
            self.requests.add((node.name, placement.tag), 1, now)

    def _ended(self, placement: Placement, now: float) -> None:
        self._count_stream(placement.node, -1, now)
        self.conversations.note_end(placement, now)
        if placement.priority != "interactive":
            return
        took_s = now - placement.at
        overrun_s = took_s - placement.chosen.predictions.time_s
        self._charge(placement, overrun_s * (1 if overrun_s > 0 else math.exp(-took_s / _USAGE_S)), now)

    def _count_stream(self, node: str, change: int, now: float) -> None:
        self._stream_s[node] = self.stream_s(node, now), max(now, self._stream_s.get(node, (0.0, now))[1])
        self._streams[self._index[node]] += change

    def _charge(self, placement: Placement, seconds: float, now: float) -> None:
        self.usage_s.add(placement.owner, seconds, now)
        self.usage_s.add((placement.owner, placement.user), seconds, now)
