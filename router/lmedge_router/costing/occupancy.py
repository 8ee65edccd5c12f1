"""What running requests, and those planned so far in this epoch, take from each node, and until when."""

import math
from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from lmedge_router.costing.remaining import remaining_s
from lmedge_router.costing.residency import Residency
from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Placement


@dataclass(slots=True)
class _Taken:
    ends_s: list[float] = field(default_factory=list)  # of each slot's last request, soonest first
    runners: set[int] = field(default_factory=set)
    runner_ends_s: dict[int, list[float]] = field(default_factory=dict)  # the same, for runners with fewer slots
    memory_bytes: float = 0.0
    cores: float = 0.0
    transfer_bytes: float = 0.0


class Sharing:
    """What a node's streams leave for one more. Compute and bandwidth never keep a request off an idle node."""

    def __init__(self, size: int) -> None:
        self._table = np.empty((8, size))
        self.slowdown, self.congestion, self.next_end_s, self.drain_s = self._table[:4]
        self.free_bytes, self.room_bytes, self.free_cores, self.free_transfer_bytes = self._table[4:]
        self.set(slice(None), 1, 1, 0, 0, math.inf, math.inf, math.inf, math.inf)

    def set(self, rows: slice, *values: float) -> None:
        """The values come in the order in which `__init__` names the attributes."""
        self._table.T[rows] = values


class Occupancy:
    """Its arrays have an entry for each candidate.

    Memory and compute are charged once for each running model, whose streams share both, or for each request
    if `per_request`, as in the paper. A resident model with no stream is charged nothing: Ollama evicts it.
    """

    def __init__(
        self, cluster: ClusterView, now: float, running: Iterable[Placement], per_request: bool = False
    ) -> None:
        self.cluster, self.now, self.per_request = cluster, now, per_request
        self._candidates = candidates = cluster.candidates
        self.residency = Residency(cluster, now)
        self.planned: Counter[int] = Counter()  # by row
        size = len(candidates.pairs)
        self.streams, self.wait_s = np.zeros(size), np.zeros(size)
        self.full, self.in_use = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        self.sharing: Sharing | None = None  # None until something runs on a node with several slots
        self._taken: dict[int, _Taken] = defaultdict(_Taken)
        self.open_nodes = set(range(len(candidates.nodes)))  # where something may still start
        self.add_running(running)

    def add_running(self, running: Iterable[Placement]) -> None:
        candidates, changed = self._candidates, set()
        for placement in running:
            if (node := candidates.node_index.get(placement.node)) is None:
                continue
            row = candidates.row_index.get((placement.node, placement.tag))
            pace = placement.decode_tokens_s if row is None else candidates.decode_tokens_s.item(row)
            self._take(placement, node, row, remaining_s(placement, self.now, pace))
            changed.add(node)
        for node in changed:
            self._spread(node)

    def start(self, placement: Placement) -> None:
        row = self._candidates.row_index[placement.node, placement.tag]
        node = self._candidates.node.item(row)
        self._take(placement, node, row, placement.chosen.predictions.time_s)
        self.planned[row] += 1
        self._spread(node)

    def queue(self, row: int, wait_s: float, time_s: float) -> None:
        """A deferred ticket will start here after `wait_s`, and no later ticket may start before it."""
        node = self._candidates.node.item(row)
        taken, slots = self._taken[node], self._candidates.slots.item(node)
        if self._has_fewer_slots(row):
            runner, own = self._candidates.sharing_runner[row][0], self._candidates.runner_slots.item(row)
            taken.runner_ends_s[runner] = _queued(taken.runner_ends_s.get(runner, []), own, wait_s, time_s)
            if runner in taken.runners and len(taken.ends_s) < slots:
                # The ticket waits for its runner, and leaves the node's free slots to other tags.
                self.planned[row] += 1
                self._block_full_runners(taken)
                return
        taken.ends_s = _queued(taken.ends_s, slots, wait_s, time_s)
        rows = self._candidates.rows_of[node]
        if node in self.open_nodes:
            self.full[rows] = True
            self.open_nodes.discard(node)
        self.planned[row] += 1
        self.wait_s[rows] = taken.ends_s[0]
        self._block_full_runners(taken)

    def taken_from(self, node: int) -> tuple[int, float, float, float]:
        taken = self._taken[node]
        return len(taken.ends_s), taken.memory_bytes, taken.cores, taken.transfer_bytes

    def _take(self, placement: Placement, node: int, row: int | None, left_s: float) -> None:
        candidates, taken, predicted = self._candidates, self._taken[node], placement.chosen.predictions
        insort(taken.ends_s, left_s)
        taken.transfer_bytes += placement.transfer_bytes
        if self.per_request or row is None or not self.in_use[row]:
            taken.memory_bytes += predicted.memory_bytes
            # The candidate's peak is charged, since the predicted mean includes a load, which takes few cores.
            taken.cores += predicted.compute_cores if row is None else candidates.compute_cores.item(row)
        if row is not None and self._has_fewer_slots(row):
            insort(taken.runner_ends_s.setdefault(candidates.sharing_runner[row][0], []), left_s)
        if row is None or self.in_use[row]:
            return
        rows, residency = candidates.sharing_runner[row], self.residency
        # A model that is still loading is absent from /api/ps, but its window is already settled.
        window = placement.window if placement.pin_window else candidates.default_window.item(row)
        if residency.window[row] != window:
            residency.load(row, window, placement.pin_window, predicted.memory_bytes, taken.runners)
        taken.runners.add(rows[0])
        for each in rows:
            self.in_use[each], residency.pinned[each] = True, placement.pin_window

    def _has_fewer_slots(self, row: int) -> bool:
        """Whether its runner has fewer slots than its node."""
        candidates = self._candidates
        return bool(candidates.runner_slots.item(row) < candidates.slots.item(candidates.node.item(row)))

    def _block_full_runners(self, taken: _Taken) -> None:
        for runner, ends_s in taken.runner_ends_s.items():
            if (excess := len(ends_s) - self._candidates.runner_slots.item(runner)) >= 0:
                for row in self._candidates.sharing_runner[runner]:
                    self.full[row], self.wait_s[row] = True, max(self.wait_s.item(row), ends_s[excess])

    def _spread(self, node: int) -> None:
        candidates, routing, taken = self._candidates, self.cluster.routing, self._taken[node]
        rows, slots, streams = candidates.rows_of[node], candidates.slots.item(node), len(taken.ends_s)
        self.streams[rows] = streams
        if streams >= slots:
            self.full[rows], self.wait_s[rows] = True, taken.ends_s[streams - slots]
            self.open_nodes.discard(node)
        if slots == 1:
            return
        self._block_full_runners(taken)
        if streams < slots:
            self.residency.note_busy(node, taken.runners)
        # A ticket that has to wait starts when a stream has ended.
        others = min(streams, slots - 1)
        crowded = len(taken.runners) >= candidates.most_models.item(node)
        self.sharing = self.sharing or Sharing(len(candidates.pairs))
        self.sharing.set(
            rows,
            1 + candidates.stream_cost.item(node) * others,
            1 + routing.lambda_ * others / slots,
            taken.ends_s[0],
            taken.ends_s[-1],
            candidates.memory_bytes.item(node) - taken.memory_bytes,
            -math.inf if crowded else candidates.room_bytes.item(node) - taken.memory_bytes,
            candidates.cores.item(node) - taken.cores,
            candidates.bandwidth_bytes_s.item(node) * routing.epoch_s - taken.transfer_bytes,
        )


def _queued(ends_s: list[float], slots: int, wait_s: float, time_s: float) -> list[float]:
    """When each slot comes free, once a ticket has taken the first of them after `wait_s`."""
    ends_s = [*[wait_s] * (slots - len(ends_s)), *ends_s]
    return sorted([wait_s + time_s, *(max(end_s, wait_s) for end_s in ends_s[1:])])
