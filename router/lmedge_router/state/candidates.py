"""Every (tag, node) pair as one row of parallel arrays, so that planning needs no loop over them."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.priors import DECODE_GB_S
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.node import Node

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]

CAPABILITIES = ("tools", "vision", "thinking", "insert")
# A node never measured gets work only if it looks faster than every other, however fast those are.
_LEAST_LEAD, _LEAD = 1.5, 2.0
_WINDOW_STEP = 1_024
# Some models that are sold as 1B have slightly fewer parameters.
_TINY_BILLIONS = 0.95


class Candidates:
    """The arrays are built afresh when a node's tags change. `Cluster.apply` calls `refresh` for any other change."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = nodes
        self.node_index = {node.name: i for i, node in enumerate(nodes)}
        self.pairs = [(node, tag) for node in nodes for tag in node.tags.values() if "completion" in tag.capabilities]
        self.row_index = {(node.name, tag.key): row for row, (node, tag) in enumerate(self.pairs)}
        self.tag_index = {key: i for i, key in enumerate(sorted({tag.key for _, tag in self.pairs}))}

        # One entry for each node. A limit that is not known does not bind.
        limits = [node.settings for node in nodes]
        self.slots = np.array([node.slots for node in nodes])
        self.slots_by_name = {node.name: node.slots for node in nodes}
        self.memory_bytes = np.array([(limit.memory_gb or np.inf) * 1e9 for limit in limits])
        # These three are what other programs leave free just now.
        self.cores, self.bandwidth_bytes_s, self.available_bytes = np.zeros((3, len(nodes)))
        # A node with no `watts` gets the mean of the others, or it would seem to cost no energy.
        known_watts = [limit.watts for limit in limits if limit.watts]
        usual_watts = sum(known_watts) / max(len(known_watts), 1)
        self.watts = np.array([limit.watts or usual_watts for limit in limits])
        self.has_memory_limits = any(limit.memory_gb for limit in limits)
        self.measured, self.surely_too_large = np.zeros((2, len(nodes)), dtype=bool)
        self.most_models, self.room_bytes, self.too_large_bytes, self.stream_cost = np.zeros((4, len(nodes)))
        ends = np.cumsum([0, *(sum("completion" in t.capabilities for t in n.tags.values()) for n in nodes)]).tolist()
        self.rows_of = [slice(ends[i], ends[i + 1]) for i in range(len(nodes))]
        self.with_rows = np.flatnonzero(np.diff(ends))
        self.first_rows = np.array(ends)[self.with_rows]

        # One entry for each row.
        self.node = np.array([self.node_index[node.name] for node, _ in self.pairs], dtype=np.intp)
        self.tag = np.array([self.tag_index[tag.key] for _, tag in self.pairs], dtype=np.intp)
        self.runner_slots = np.array([node.slots_of(tag) for node, tag in self.pairs], dtype=np.intp)
        self.tiny = np.array([tag.billions < _TINY_BILLIONS for _, tag in self.pairs], dtype=bool)
        self.truncates = np.array([node.traits_of(tag).may_truncate for node, tag in self.pairs], dtype=bool)
        self.has_truncating = bool(self.truncates.any())
        self.has_tiny = bool(self.tiny.any())
        self.can = {
            name: np.array([name in tag.capabilities for _, tag in self.pairs], dtype=bool) for name in CAPABILITIES
        }
        self._flags, self._numbers = np.zeros((6, len(self.pairs)), dtype=bool), np.zeros((11, len(self.pairs)))
        self.usable, self.drained, self.node_tripped, self.tag_tripped, self.default_known, self.pinned = self._flags
        self.load_s, self.prefill_tokens_s, self.decode_tokens_s, self.compute_cores = self._numbers[:4]
        self.fixed_bytes, self.bytes_per_token, self.default_bytes, self.resident_bytes = self._numbers[4:8]
        # `fitting_window` is the largest that the model and the node's memory allow.
        self.default_window, self.resident_window, self.fitting_window = self._numbers[8:]

        runner_rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        self.rows_of_tag: dict[str, list[int]] = {key: [] for key in self.tag_index}
        for row, (node, tag) in enumerate(self.pairs):
            runner_rows[node.name, tag.weights].append(row)
            self.rows_of_tag[tag.key].append(row)
        # The rows that are loaded whenever this one is, itself included. The first stands for their runner.
        self.sharing_runner = [runner_rows[node.name, tag.weights] for node, tag in self.pairs]
        self.resident_runners: list[list[int]] = [[] for _ in nodes]  # by node: each loaded runner's first row
        self.crowded: set[int] = set()  # the nodes on which some load might push a model out
        self.tag_columns: dict[tuple[str, ...], Ints] = {}  # a cache that `Demands` fills
        self.version = 0  # goes up at each `refresh`, so that a stale assessment can be told
        self._optimism = 1.0
        for node in nodes:
            self.refresh(node)

    def refresh(self, node: Node) -> None:
        self.version += 1
        i = self.node_index[node.name]
        gb_s = node.speed.decode.typical
        self.measured[i] = gb_s is not None
        if gb_s and gb_s * _LEAST_LEAD > self._optimism * DECODE_GB_S:
            self._optimism = gb_s * _LEAD / DECODE_GB_S
            for other in self.nodes:
                if other.speed.decode.typical is None:
                    self.refresh(other)
        faster = 1 if gb_s else self._optimism
        self.most_models[i], self.too_large_bytes[i] = node.capacity.most_models, node.capacity.too_large_bytes
        self.surely_too_large[i], self.stream_cost[i] = node.capacity.surely_too_large, node.speed.batching.cost
        self.cores[i] = min(node.settings.cores or np.inf, node.resources.cores_left)
        self.bandwidth_bytes_s[i], self.available_bytes[i] = node.free_bandwidth_bytes_s, node.resources.available_bytes
        self.room_bytes[i] = min(node.capacity.room_bytes, self.memory_bytes[i], self.available_bytes[i])
        if self.pairs[rows := self.rows_of[i]]:
            self._refresh_rows(node, rows, faster)
            self._refresh_residents(i, rows)

    def _refresh_rows(self, node: Node, rows: slice, faster: float) -> None:
        flags, numbers, memory_bytes = [], [], (node.settings.memory_gb or 0) * 1e9
        of_node = node.usable, node.drained, bool(node.breaker.reason(WHOLE_NODE))
        for _, tag in self.pairs[rows]:
            resident, default = node.resident.get(tag.weights), node.default_window(tag)
            window, pinned = (resident.window, resident.pinned) if resident else (0, False)
            flags.append((*of_node, bool(node.breaker.reason(tag.key)), node.knows_default_window(tag), pinned))
            load_s, prefill_tokens_s, decode_tokens_s = node.speed.rates(tag)
            fixed, per_token, grown, cores = node.footprint.demand(tag)
            fitting: float = tag.context_limit
            if not node.traits_of(tag).sets_window:
                fitting = default
            elif memory_bytes and per_token:
                fitting = min(fitting, math.floor((memory_bytes - fixed) / per_token / _WINDOW_STEP) * _WINDOW_STEP)
            speeds = load_s / faster, prefill_tokens_s * faster, decode_tokens_s * faster, cores
            sizes = fixed, per_token, fixed + per_token * default, fixed + per_token * window + grown
            numbers.append((*speeds, *sizes, default, window, fitting))
        self._flags.T[rows], self._numbers.T[rows] = flags, numbers

    def _refresh_residents(self, i: int, rows: slice) -> None:
        windows = dict(enumerate(self.resident_window[rows].tolist(), rows.start))
        runners = [row for row, window in windows.items() if window and self.sharing_runner[row][0] == row]
        self.resident_runners[i] = runners
        spare_bytes = self.room_bytes.item(i) - sum(map(self.resident_bytes.item, runners))
        largest_bytes = max((self.default_bytes.item(row) for row, window in windows.items() if not window), default=0)
        self.crowded.discard(i)
        if runners and largest_bytes > (spare_bytes if len(runners) < self.most_models.item(i) else 0):
            self.crowded.add(i)

    def snapshot(self) -> "Candidates":
        """A copy that later refreshes leave alone."""
        kept = copy.copy(self)
        vars(kept).update({name: value.copy() for name, value in vars(self).items() if isinstance(value, np.ndarray)})
        kept.resident_runners, kept.crowded = self.resident_runners.copy(), self.crowded.copy()
        return kept
