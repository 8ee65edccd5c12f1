"""One ticket on every candidate, given what runs and what has been planned before it.

    time = load + uncached prefill + decode + (prompt bytes + answer bytes) / bandwidth x (1 + λ x streams / slots)

A rejection rules a candidate out. A block only keeps it from starting now.
"""

from enum import IntEnum, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lmedge_router.costing.assessment import PRACTICAL_S, Assessment, Rejection
from lmedge_router.costing.occupancy import Occupancy, Sharing
from lmedge_router.state.candidates import Flags, Floats


class Block(IntEnum):
    SLOTS = auto()
    WINDOW = auto()
    MEMORY = auto()
    COMPUTE = auto()
    BANDWIDTH = auto()


class CostEstimate:
    """An estimate is valid until the occupancy changes. A policy adds its prices, and sets `rank`."""

    others_s: Floats | None = None
    energy_s: Floats | None = None
    rank: Floats

    def __init__(
        self, assessment: Assessment, i: int, occupancy: Occupancy, cached: dict[int, float] | None = None
    ) -> None:
        """`cached` is the share of the prompt that some rows have in their cache."""
        self.assessment, self.i, self.occupancy = assessment, i, occupancy
        self.ticket, self.candidates = assessment.tickets[i], assessment.candidates
        self.floor = assessment.floor.item(i)
        self.load: Flags = occupancy.residency.window < assessment.windows.keep_at[i]
        self.load_s: Floats = self.load * self.candidates.load_s
        self.prefill_s, self.decode_s = assessment.prefill_s[i], assessment.decode_s[i]
        self.network_s = assessment.network_s[i]
        if cached:
            self.prefill_s = self.prefill_s.copy()
            for row, share in cached.items():
                self.prefill_s[row] *= 1 if self.load[row] else 1 - share
        self.wait_s, self.blocked = occupancy.wait_s, occupancy.full
        self._blocks = {Block.SLOTS: occupancy.full}
        if occupancy.sharing:
            self._share_nodes(occupancy.sharing)
        self.time_s: Floats = self.load_s + self.prefill_s + self.decode_s + self.network_s
        self._unloaded = self.load & assessment.no_reload[i]
        self.allowed: Flags = assessment.allowed[i] & ~self._unloaded
        self._late: Flags | None = None
        if self.ticket.deadline is not None:
            self._meet_deadline(self.ticket.deadline - occupancy.now)
        self._outclassed: Flags | None = None
        # A θ of 1 says that accuracy is of no concern.
        if self.candidates.has_tiny and self.ticket.theta < 1:
            self._pass_over_tiny_tags()

    @classmethod
    def alone(cls, assessment: Assessment) -> "CostEstimate":
        """The estimate for the assessment's first ticket, if the cluster were idle."""
        return cls(assessment, 0, Occupancy(assessment.cluster, assessment.tickets[0].arrival, ()))

    @property
    def ready(self) -> Flags:
        return self.allowed & ~self.blocked

    @property
    def hopeless(self) -> bool:
        """Whether no candidate can take the ticket. One that only a planned load rules out may still come free."""
        return not (self.allowed | (self.assessment.allowed[self.i] & self._unloaded)).any()

    @cached_property
    def memory_bytes(self) -> Floats:
        """A loaded model's memory has been measured, so that figure is used in place of the prediction."""
        loaded_bytes: Floats = self.occupancy.residency.memory_bytes
        return np.where(self.load, self.assessment.fresh_bytes[self.i], loaded_bytes)

    def footprint(self, row: int) -> tuple[float, float]:
        """Its memory in bytes, and its window."""
        if self.load.item(row):
            return self.assessment.fresh_bytes.item(self.i, row), self.assessment.windows.fresh.item(self.i, row)
        return self.occupancy.residency.memory_bytes.item(row), self.occupancy.residency.window.item(row)

    def first_choice(self) -> int | None:
        if not len(self.allowed):
            return None
        row = int(np.where(self.allowed, self.rank, np.inf).argmin())
        return row if self.allowed.item(row) else None

    def chosen_tag(self) -> str | None:
        return None if (row := self.first_choice()) is None else self.candidates.pairs[row][1].key

    def late_only_for_load(self) -> int | None:
        """The soonest free candidate that would meet the deadline once loaded, and would evict nothing in demand."""
        left_s = (self.ticket.deadline or 0) - self.occupancy.now
        late = self.rejection() == Rejection.DEADLINE
        harmless = ~self.blocked & (self.occupancy.residency.eviction_s == 0)
        rows = np.flatnonzero(late & self.load & harmless & (self.time_s - self.load_s <= left_s))
        return int(rows[self.time_s[rows].argmin()]) if rows.size else None

    def pins_window(self, row: int) -> bool:
        """Whether the node must be told the window."""
        candidates, residency = self.candidates, self.occupancy.residency
        if not self.load[row]:
            return bool(residency.window[row] != candidates.default_window[row] or residency.pinned[row])
        unsure = self.ticket.min_window > 0 and not candidates.default_known[row]
        return bool(self.assessment.windows.fresh[self.i, row] != candidates.default_window[row] or unsure)

    def rejection(self) -> NDArray[np.int8]:
        codes = self.assessment.rejection(self.i)
        if self._late is not None:
            codes[(codes == Rejection.ACCURACY.value) & (self.assessment.accuracy[self.i] >= self.floor)] = 0
            codes[(codes == 0) & self._late] = Rejection.DEADLINE.value
        if np.count_nonzero(self._unloaded):
            codes[(codes == 0) & self._unloaded] = Rejection.UNLOADED.value
        if self._outclassed is not None:
            codes[self._outclassed] = Rejection.TINY.value
        return codes

    def blocks(self, row: int) -> list[Block]:
        return [block for block, holds in self._blocks.items() if holds[row]]

    def _share_nodes(self, sharing: Sharing) -> None:
        """Adds the slowdown and the limits that come from other streams, on nodes with more than one slot."""
        occupancy, memory_bytes = self.occupancy, self.memory_bytes
        self.decode_s = self.decode_s * sharing.slowdown
        self.network_s = self.network_s * sharing.congestion
        charged = occupancy.per_request | ~occupancy.in_use
        # A load that must evict a busy model is blocked: it would wait inside Ollama, where it cannot be moved.
        window = occupancy.in_use & self.load
        memory = charged & ((memory_bytes > sharing.free_bytes) | (self.load & (memory_bytes > sharing.room_bytes)))
        compute = charged & (self.candidates.compute_cores > sharing.free_cores)
        bandwidth = self.assessment.transfer_bytes[self.i] > sharing.free_transfer_bytes
        self._blocks |= {Block.WINDOW: window, Block.MEMORY: memory, Block.COMPUTE: compute, Block.BANDWIDTH: bandwidth}
        drains = window | memory | compute
        self.wait_s = np.maximum(self.wait_s, np.where(drains, sharing.drain_s, bandwidth * sharing.next_end_s))
        self.blocked = self.blocked | drains | bandwidth

    def _meet_deadline(self, left_s: float) -> None:
        """If nothing within θ is in time, the floor drops as far as it must and may, and no further."""
        assessment, i = self.assessment, self.i
        self._late = self.wait_s + self.time_s > left_s
        if not (self.allowed & ~self._late).any() and self.ticket.max_theta > self.ticket.theta:
            accuracy, able = assessment.accuracy[i], assessment.able[i] & ~self._unloaded
            lowest = (1 - self.ticket.max_theta) * assessment.best.item(i)
            self.floor = min(self.floor, float(accuracy.max(where=able & ~self._late, initial=lowest)))
            self.allowed = able & (accuracy >= self.floor)
        self.allowed &= ~self._late

    def _pass_over_tiny_tags(self) -> None:
        """A model under 1B gets even a title wrong now and then, so it yields to a larger one that is at hand."""
        tiny = self.candidates.tiny
        if not np.count_nonzero(self.allowed & tiny):
            return
        at_hand = self.ready & ~tiny & ~self.load & (self.occupancy.streams == 0) & (self.time_s <= PRACTICAL_S)
        if np.count_nonzero(at_hand):
            self._outclassed, self.allowed = self.allowed & tiny, self.allowed & ~tiny
