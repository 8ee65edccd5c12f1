"""Memory and compute: what a tag takes from one node while it runs there."""

from typing import NamedTuple

from lmedge_predictors import priors
from lmedge_predictors.tag import Tag


class Demand(NamedTuple):
    """Memory is `fixed_bytes` plus `bytes_per_token` for each token of the window."""

    fixed_bytes: float
    bytes_per_token: float
    compute_cores: float


class NodeFootprint:
    def __init__(self, slots: int, cores: float | None) -> None:
        self._slots = slots
        self._cores = cores or priors.CPU_CORES
        self._corrections: dict[str, float] = {}
        self._gpu_shares: dict[str, float] = {}
        self._last_gpu_share = 0.0

    def demand(self, tag: Tag) -> Demand:
        correction = self._corrections.get(tag.weights, 1.0)
        gpu_share = self._gpu_shares.get(tag.weights, self._last_gpu_share)
        return Demand(
            fixed_bytes=priors.fixed_memory_bytes(tag) * correction,
            # Ollama keeps one window of KV cache for each slot.
            bytes_per_token=tag.kv_bytes_per_token * self._slots * correction,
            compute_cores=gpu_share * priors.GPU_FEEDER_CORES + (1 - gpu_share) * self._cores,
        )

    def observe(self, tag: Tag, window: int, memory_bytes: int, gpu_bytes: int) -> None:
        """Takes what /api/ps reports of a resident tag."""
        if memory_bytes <= 0:
            return
        expected = priors.fixed_memory_bytes(tag) + tag.kv_bytes_per_token * self._slots * window
        self._corrections[tag.weights] = memory_bytes / expected
        self._gpu_shares[tag.weights] = self._last_gpu_share = min(gpu_bytes / memory_bytes, 1.0)
