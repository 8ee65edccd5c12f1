"""Every (tag, node) pair as one row of parallel arrays, so that planning needs no loop over them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lmedge_router.node import Node

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]

CAPABILITIES = ("tools", "vision", "thinking")


class Candidates:
    """Built afresh when a node's tags change. `refresh` keeps up with everything else."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = nodes
        self.node_index = {node.name: i for i, node in enumerate(nodes)}
        self.pairs = [(node, tag) for node in nodes for tag in node.tags.values() if "completion" in tag.capabilities]
        self.row_index = {(node.name, tag.key): row for row, (node, tag) in enumerate(self.pairs)}
        self.tag_index = {key: i for i, key in enumerate(sorted({tag.key for _, tag in self.pairs}))}

        # One entry for each node. A limit that is not known does not bind.
        limits = [node.settings for node in nodes]
        self.slots = np.array([node.slots for node in nodes])
        self.memory_bytes = np.array([(limit.memory_gb or np.inf) * 1e9 for limit in limits])
        self.cores = np.array([limit.cores or np.inf for limit in limits])
        self.bandwidth_bytes_s = np.array([(limit.bandwidth_mbps or np.inf) * 1e6 / 8 for limit in limits])

        # One entry for each row.
        self.node = np.array([self.node_index[node.name] for node, _ in self.pairs], dtype=np.intp)
        self.tag = np.array([self.tag_index[tag.key] for _, tag in self.pairs], dtype=np.intp)
        self.context_limit = np.array([tag.context_limit for _, tag in self.pairs], dtype=float)
        self.can = {
            name: np.array([name in tag.capabilities for _, tag in self.pairs], dtype=bool) for name in CAPABILITIES
        }
        size = len(self.pairs)
        self.healthy, self.default_known, self.pinned = np.zeros((3, size), dtype=bool)
        self.load_s, self.prefill_tokens_s, self.decode_tokens_s = np.zeros((3, size))
        self.fixed_bytes, self.bytes_per_token, self.grown_bytes, self.compute_cores = np.zeros((4, size))
        self.default_window, self.resident_window = np.zeros((2, size))

        self._node_rows: dict[str, list[int]] = defaultdict(list)
        self._runner_rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        for row, (node, tag) in enumerate(self.pairs):
            self._node_rows[node.name].append(row)
            self._runner_rows[node.name, tag.weights].append(row)
        for node in nodes:
            self.refresh(node)

    def refresh(self, node: Node) -> None:
        for row in self._node_rows[node.name]:
            tag = self.pairs[row][1]
            resident = node.resident.get(tag.weights)
            self.healthy[row] = node.healthy
            self.default_window[row] = node.default_window(tag)
            self.default_known[row] = node.knows_default_window(tag)
            self.resident_window[row] = resident.window if resident else 0
            self.pinned[row] = bool(resident and resident.pinned)
            self.load_s[row], self.prefill_tokens_s[row], self.decode_tokens_s[row] = node.speed.rates(tag)
            demand = node.footprint.demand(tag)
            self.fixed_bytes[row], self.bytes_per_token[row], self.grown_bytes[row], self.compute_cores[row] = demand

    def sharing_runner(self, row: int) -> list[int]:
        """The rows that are loaded whenever this one is, itself included."""
        node, tag = self.pairs[row]
        return self._runner_rows[node.name, tag.weights]
