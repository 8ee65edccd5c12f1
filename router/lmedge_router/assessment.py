"""Judges every candidate for a batch of tickets: what it would cost, and whether it may be used.

    time = load + prefill + decode + (prompt bytes + answer bytes) / bandwidth x (1 + λ x streams / slots)

A rejection rules a candidate out for a ticket. A block only keeps it from starting now. Where several
apply, the first in its list is the one reported.
"""

from collections.abc import Sequence
from enum import IntEnum, auto

import numpy as np

from lmedge_predictors.priors import stream_slowdown
from lmedge_router.candidates import CAPABILITIES, Flags, Floats, Ints
from lmedge_router.cluster import ClusterView
from lmedge_router.demands import Demands
from lmedge_router.occupancy import Occupancy
from lmedge_router.ticket import Ticket
from lmedge_router.windows import choose_windows

# A tag slower than this on every node does not set the accuracy floor while a quicker one exists.
PRACTICAL_S = 180.0


class Rejection(IntEnum):
    NONE = 0
    NOT_ASKED = auto()
    TOOLS = auto()
    VISION = auto()
    THINKING = auto()
    NODE_DOWN = auto()
    MEMORY = auto()
    CONTEXT = auto()
    ACCURACY = auto()
    DEADLINE = auto()


class Block(IntEnum):
    NONE = 0
    SLOTS = auto()
    WINDOW = auto()
    MEMORY = auto()
    COMPUTE = auto()
    BANDWIDTH = auto()


class Assessment:
    """Arrays with a row for each ticket and a column for each candidate."""

    def __init__(self, tickets: Sequence[Ticket], cluster: ClusterView, occupancy: Occupancy, now: float) -> None:
        self.cluster = cluster
        self.candidates = candidates = cluster.candidates
        self.demands = demands = Demands(tickets, candidates)
        self.windows = choose_windows(demands, candidates, occupancy, cluster.routing.max_context)
        loaded_bytes = candidates.fixed_bytes + candidates.bytes_per_token * self.windows.size
        # What is loaded already has been measured, which beats any trees.
        self.memory_bytes = np.where(
            self.windows.load, loaded_bytes * demands.memory_factor, loaded_bytes + candidates.grown_bytes
        )

        node = candidates.node
        slots = candidates.slots[node]
        self.streams = occupancy.streams[node]
        # A ticket that has to wait starts when a stream has ended.
        others = np.minimum(self.streams, slots - 1)
        congestion = 1 + cluster.routing.lambda_ * others / slots
        alone_s = demands.answer_tokens / candidates.decode_tokens_s * demands.time_factor
        self.load_s = self.windows.load * candidates.load_s
        self.prefill_s = demands.prompt_tokens / candidates.prefill_tokens_s * demands.time_factor
        self.decode_s = alone_s * stream_slowdown(others)
        self.network_s = demands.transfer_bytes / candidates.bandwidth_bytes_s[node] * congestion
        self.time_s = self.load_s + self.prefill_s + self.decode_s + self.network_s

        self.block = self._blocks(occupancy)
        self.wait_s = np.where(self.block == Block.NONE, 0, occupancy.next_end_s[node])
        self.rejection = self._inabilities()
        self.floor = self._accuracy_floor(self.prefill_s + alone_s)
        self._reject(demands.accuracy < self.floor, Rejection.ACCURACY)
        self._reject(now + self.wait_s + self.time_s > demands.deadline, Rejection.DEADLINE)

    @property
    def allowed(self) -> Flags:
        return np.equal(self.rejection, Rejection.NONE)

    @property
    def ready(self) -> Flags:
        return self.allowed & np.equal(self.block, Block.NONE)

    def _blocks(self, occupancy: Occupancy) -> Ints:
        candidates, node = self.candidates, self.candidates.node
        busy = self.streams > 0
        another_model = busy & ~occupancy.in_use
        epoch_bytes = candidates.bandwidth_bytes_s * self.cluster.routing.epoch_s
        return _first_that_holds(
            self.time_s.shape,
            {
                Block.SLOTS: occupancy.full[node],
                # The reload would wait inside Ollama, where the request could no longer be moved.
                Block.WINDOW: occupancy.in_use & self.windows.load,
                Block.MEMORY: another_model
                & (self.memory_bytes > (candidates.memory_bytes - occupancy.memory_bytes)[node]),
                Block.COMPUTE: another_model & (candidates.compute_cores > (candidates.cores - occupancy.cores)[node]),
                Block.BANDWIDTH: busy & (self.demands.transfer_bytes > (epoch_bytes - occupancy.transfer_bytes)[node]),
            },
        )

    def _inabilities(self) -> Ints:
        candidates, demands, windows = self.candidates, self.demands, self.windows
        rejection = _first_that_holds(
            self.time_s.shape,
            {
                Rejection.NOT_ASKED: ~demands.asked,
                **{Rejection[name.upper()]: demands.needs[name] & ~candidates.can[name] for name in CAPABILITIES},
                Rejection.NODE_DOWN: ~candidates.healthy,
                Rejection.MEMORY: windows.load & (self.memory_bytes > candidates.memory_bytes[candidates.node]),
                Rejection.CONTEXT: ~windows.holds_prompt,
            },
        )
        # A window that the answer may outgrow will do only when there is no other.
        able, roomy = rejection == Rejection.NONE, windows.needed <= windows.largest
        rejection[able & ~roomy & (able & roomy).any(axis=1, keepdims=True)] = Rejection.CONTEXT
        return rejection

    def _accuracy_floor(self, idle_s: Floats) -> Floats:
        able = self.allowed
        practical = able & (idle_s <= PRACTICAL_S)
        counts = np.where(practical.any(axis=1, keepdims=True), practical, able)
        best: Floats = np.max(self.demands.accuracy, axis=1, keepdims=True, where=counts, initial=0)
        return (1 - self.demands.theta) * best

    def _reject(self, where: Flags, reason: Rejection) -> None:
        self.rejection[where & self.allowed] = reason


def _first_that_holds(shape: tuple[int, ...], conditions: dict[int, Flags]) -> Ints:
    codes = np.zeros(shape, dtype=np.intp)
    for code, holds in reversed(conditions.items()):
        np.copyto(codes, int(code), where=holds)
    return codes
