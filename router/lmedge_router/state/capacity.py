"""How much a node can keep loaded. Ollama's API does not say, so it is learned from evictions and failed loads."""

import math
from collections.abc import Iterable, Mapping

# This is the default of OLLAMA_MAX_LOADED_MODELS, with one GPU or none.
USUAL_MODELS = 3
# Estimates of a model's memory are off by about this much.
_SLACK = 1.02
# Memory may be short only for a while, as when a game holds the GPU. Each further failure waits four times as long.
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 300.0, 86_400.0
# After a second failure, even a request that has no other choice is refused for this long.
_SURE_S = 60.0
# The long requests that filled a window which streams share have most likely ended after this time.
_CROWDED_S = 120.0


class Capacity:
    def __init__(self) -> None:
        self.too_large_bytes = math.inf
        self.surely_too_large = False
        self.usual_models = USUAL_MODELS  # how many its kind of server keeps loaded, or has said that it does
        self.most_streams: int | None = None  # a limit for the time being, since more ran out of room
        self._crowded_at = -math.inf
        self._backoff_s = 0.0
        self._failed_at = 0.0
        self._has_evicted = False
        self._models_seen, self._bytes_seen = 1, 0
        self._loads: dict[str, frozenset[str]] = {}  # what was resident when each began

    @property
    def most_models(self) -> int:
        """Once a node has evicted, it is trusted with no more than it has been seen to hold."""
        return self._models_seen if self._has_evicted else max(self._models_seen, self.usual_models)

    @property
    def room_bytes(self) -> float:
        return self._bytes_seen * _SLACK if self._has_evicted and self._bytes_seen else math.inf

    def note_loading(self, weights: str, resident: Iterable[str]) -> None:
        self._loads[weights] = frozenset(resident)

    def note_listing(self, memory_bytes: Mapping[str, int]) -> None:
        self._models_seen = max(self._models_seen, len(memory_bytes))
        self._bytes_seen = max(self._bytes_seen, sum(memory_bytes.values()))
        for weights in self._loads.keys() & memory_bytes.keys():
            self._has_evicted |= not self._loads.pop(weights) <= memory_bytes.keys()
        if max(memory_bytes.values(), default=0) * _SLACK >= self.too_large_bytes:
            self.too_large_bytes, self._backoff_s = math.inf, 0.0

    def note_too_large(self, memory_bytes: float, now: float) -> None:
        self.surely_too_large = self.too_large_bytes <= memory_bytes <= self.too_large_bytes * _SLACK
        self.too_large_bytes = min(self.too_large_bytes, math.floor(memory_bytes))
        self._backoff_s = min(4 * self._backoff_s or _FIRST_BACKOFF_S, _LONGEST_BACKOFF_S)
        self._failed_at = now
        self._loads.clear()

    def note_crowded(self, streams: int, began: float, now: float) -> None:
        """Requests that began before the last report met the same shortage, and lower the limit no further."""
        if began > self._crowded_at:
            self.most_streams, self._crowded_at = max(streams // 2, 1), now

    def note_time(self, now: float) -> None:
        if now >= self._crowded_at + _CROWDED_S:
            self.most_streams = None
        self.surely_too_large &= now < self._failed_at + _SURE_S
        if now >= self._failed_at + self._backoff_s:
            self.too_large_bytes = math.inf

    def note_restart(self) -> None:
        """What the node's evictions showed is forgotten, since it may come back with other settings."""
        self._has_evicted = False
        self._loads.clear()
