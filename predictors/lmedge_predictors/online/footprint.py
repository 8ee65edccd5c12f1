"""Memory and compute: what a tag takes from one node while it runs there."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors import priors
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.running_mean import RunningMean
from lmedge_predictors.tag import Tag

_Number = TypeVar("_Number", float, NDArray[np.float64])


class Demand(NamedTuple):
    """Memory is `fixed_bytes`, plus `bytes_per_token` for each token of the window, plus, once the model
    has been running, `grown_bytes`: the runner keeps the caches of past prompts."""

    fixed_bytes: float
    bytes_per_token: float
    grown_bytes: float
    compute_cores: float


@dataclass(slots=True)
class _Seen:
    digest: str
    window: int | None = None
    memory_ratio: float = 1.0
    grown_bytes: float = 0.0
    gpu_share: float | None = None
    cores: RunningMean | None = None


def mean_cores(running_cores: _Number, load_s: _Number, running_s: _Number) -> _Number:
    """Over a whole request. Loading waits for the disk, and keeps about one core busy."""
    return (running_cores * running_s + priors.LOAD_CORES * load_s) / (running_s + load_s)


class NodeFootprint:
    def __init__(self, slots: int = 1, cores: float | None = None) -> None:
        self._slots = slots
        self._cores = cores or priors.CPU_CORES
        self._tags: dict[str, _Seen] = {}
        self._last_gpu_share: float | None = None
        self.measured_cores: RunningMean | None = None

    def gpu_share(self, key: str) -> float | None:
        """How much of the tag is on the GPU. None until the node has listed some model as loaded."""
        seen = self._tags.get(key)
        return self._last_gpu_share if seen is None or seen.gpu_share is None else seen.gpu_share

    def demand(self, tag: Tag) -> Demand:
        seen = self._tags.get(tag.key) or _Seen(tag.digest)
        if measured := seen.cores or self.measured_cores:
            cores = measured.value
        else:
            gpu_share = self.gpu_share(tag.key) or 0.0
            cores = gpu_share * priors.GPU_FEEDER_CORES + (1 - gpu_share) * self._cores
        return Demand(
            fixed_bytes=priors.fixed_memory_bytes(tag) * seen.memory_ratio,
            # Ollama keeps one window of KV cache for each slot.
            bytes_per_token=tag.kv_bytes_per_token * tag.slots(self._slots) * seen.memory_ratio,
            grown_bytes=seen.grown_bytes,
            compute_cores=cores,
        )

    def forget_if_replaced(self, tag: Tag) -> None:
        if (seen := self._tags.get(tag.key)) and seen.digest and tag.digest and seen.digest != tag.digest:
            del self._tags[tag.key]

    def observe(self, observation: Observation) -> None:
        tag, timings = observation.tag, observation.timings
        if observation.memory_bytes:
            window = observation.window or priors.DEFAULT_WINDOW
            self.observe_memory(tag, window, observation.memory_bytes, observation.gpu_bytes, observation.cold)
        if cores := observation.compute_cores:
            running_s = timings.prefill_s + timings.decode_s
            share = running_s / (running_s + timings.load_s) if running_s else 1.0
            # A request that was mostly a load says little about running.
            if share > 0.5 and (cores := (cores - priors.LOAD_CORES * (1 - share)) / share) > 0:
                seen = self._seen(tag)
                self.measured_cores = self.measured_cores or RunningMean(cores, memory=8)
                seen.cores = seen.cores or RunningMean(self.measured_cores.value, memory=8, prior_weight=0.5)
                for estimate in (self.measured_cores, seen.cores):
                    estimate.add(cores, share)

    def observe_memory(self, tag: Tag, window: int, memory_bytes: int, gpu_bytes: int | None, fresh: bool) -> None:
        if memory_bytes <= 0:
            return
        seen = self._seen(tag)
        expected = priors.fixed_memory_bytes(tag) + tag.kv_bytes_per_token * tag.slots(self._slots) * window
        if fresh or window != seen.window:
            seen.window, seen.memory_ratio = window, memory_bytes / expected
        seen.grown_bytes = memory_bytes - expected * seen.memory_ratio
        if gpu_bytes is not None:
            seen.gpu_share = self._last_gpu_share = min(gpu_bytes / memory_bytes, 1.0)

    def _seen(self, tag: Tag) -> _Seen:
        self.forget_if_replaced(tag)
        seen = self._tags.setdefault(tag.key, _Seen(tag.digest))
        seen.digest = tag.digest or seen.digest
        return seen
