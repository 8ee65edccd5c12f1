"""What our own requests have taken from one node of late, so that a reading can be divided between us and others.

Every doubt is settled in the node's favour: a running model is taken to fill its processor. So others' use is
what must have gone on while we were not there.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lmedge_predictors.priors import GPU_FEEDER_CORES
from lmedge_proxy.monitoring.sample import Sample
from lmedge_router.state.node import Node
from lmedge_router.state.resources import Reading, Resources
from lmedge_router.ticket import Placement

# Prometheus stretches what it saw between a window's first and last samples over the whole window.
_OWN_MARGIN = 4 / 3
# DCGM repeats a reading for this long.
_GPU_HOLD_S = 30.0
# If our requests fill more of the window than this, the rest is too short to judge by. The last estimate of others' use
# then fades, and measured speeds take over.
_MOST_OWN, _FADE = 0.8, 0.7
# This much use is taken for the system's own housekeeping, and ignored.
_NOISE = 0.1
# Cores are put down to a tag that ran for this much of the window, on a machine that was this quiet before.
_LEAST_BUSY, _MOST_BACKGROUND = 0.25, 0.5


class _Moment(NamedTuple):
    at: float
    length_s: float
    tags: frozenset[str]
    on_cpu: bool
    on_gpu: bool
    new_transfer_bytes: float
    memory_bytes: float


class Ledger:
    def __init__(self) -> None:
        self._moments: deque[_Moment] = deque()
        self._running: set[str] = set()
        self._gpu_until = -math.inf
        self._background_cpu: float | None = None  # in the last window with nothing of ours

    def note(self, node: Node, running: Sequence[Placement], now: float, length_s: float, window_s: float) -> None:
        gpu_shares = [node.gpu_share(placement.tag) for placement in running]
        if any(gpu_shares):
            self._gpu_until = now + min(_GPU_HOLD_S, window_s / 2)
        held = {weights: resident.memory_bytes or 0 for weights, resident in node.resident.items()}
        for placement in running:
            # A model that is loading is not listed yet.
            weights = node.tags[placement.tag].weights if placement.tag in node.tags else placement.tag
            held[weights] = held.get(weights) or placement.chosen.predictions.memory_bytes
        moment = _Moment(
            at=now,
            length_s=length_s,
            tags=frozenset(placement.tag for placement in running),
            on_cpu=any(share < 1 for share in gpu_shares),
            on_gpu=now <= self._gpu_until,
            new_transfer_bytes=sum(p.transfer_bytes for p in running if p.ticket_id not in self._running),
            memory_bytes=sum(held.values()),
        )
        self._running = {placement.ticket_id for placement in running}
        self._moments.append(moment)

    def divide(self, node: Node, sample: Sample, now: float, neighbours: Sequence["Ledger"] = ()) -> Resources:
        """`neighbours` are of the other nodes on its machine, whose requests are ours too."""
        reading, window_s, before = sample.reading, sample.window_s, node.resources
        since = now - window_s - sample.lag_s
        while len(self._moments) > 1 and self._moments[0].at < since:
            self._moments.popleft()
        beside = [moment for ledger in neighbours for moment in ledger._moments if moment.at >= since]
        moments = [*self._moments, *beside]
        on_cpu = _length_s(moment for moment in moments if moment.on_cpu) / window_s
        on_gpu = _length_s(moment for moment in moments if moment.on_gpu) / window_s
        feeding = _length_s(moment for moment in moments if moment.tags and not moment.on_cpu) / window_s
        # A node cannot evict its neighbours' models.
        held_bytes = max((moment.memory_bytes for moment in self._moments), default=0)
        feeder_share = min(feeding, 1) * GPU_FEEDER_CORES / (reading.cores or 1)
        own_bytes_s = sum(moment.new_transfer_bytes for moment in moments) / window_s * _OWN_MARGIN
        return Resources(
            reading=reading,
            others_cpu=_others(reading.cpu_free, on_cpu, feeder_share, before.others_cpu),
            others_gpu=_others(reading.gpu_free, on_gpu, 0.0, before.others_gpu),
            others_network_bytes_s=max((reading.network_bytes_s or 0) - own_bytes_s, 0),
            available_bytes=_free_bytes(node, reading) + held_bytes,
            own_cores=None if any(moment.tags for moment in beside) else self._own_cores(sample),
        )

    def _own_cores(self, sample: Sample) -> tuple[str, float] | None:
        reading, background = sample.reading, self._background_cpu
        if reading.cpu_free is None or not reading.cores:
            return None
        used, tags = 1 - reading.cpu_free, {tag for moment in self._moments for tag in moment.tags}
        if not tags:
            self._background_cpu = used
        if len(tags) != 1 or background is None or background > _MOST_BACKGROUND or used <= background:
            return None
        busy_s = sum(moment.length_s for moment in self._moments if moment.tags)
        if (busy := min(busy_s / (sample.window_s + sample.lag_s), 1)) < _LEAST_BUSY:
            return None
        return tags.pop(), round(min((used - background) / busy, 1) * reading.cores, 2)


def _length_s(moments: Iterable[_Moment]) -> float:
    """Time in which two nodes ran counts once."""
    return sum({moment.at: moment.length_s for moment in moments}.values())


def _others(free: float | None, filled: float, also_ours: float, before: float) -> float:
    """`filled` is the share of the window in which we ran on this processor."""
    if free is None:
        return 0.0
    filled *= _OWN_MARGIN
    share = min(before * _FADE, 1 - free) if filled > _MOST_OWN else (1 - free - filled - also_ours) / (1 - filled)
    return min(share, 1.0) if share > _NOISE else 0.0


def _free_bytes(node: Node, reading: Reading) -> float:
    """Ollama spreads a model over both kinds of memory, so on a node with a GPU one figure alone says nothing."""
    if reading.memory_free_bytes is None:
        return math.inf
    if reading.gpu_memory_free_bytes is None and any(map(node.gpu_share, node.tags)):
        return math.inf
    return reading.memory_free_bytes + (reading.gpu_memory_free_bytes or 0)
