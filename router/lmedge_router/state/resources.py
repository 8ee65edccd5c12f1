"""What monitoring says of a node, and what transfers say of its link. None is unknown, which never binds."""

import math
from collections import deque
from typing import NamedTuple

from msgspec import Struct

# Other programs that fill a processor leave a model this share of its speed, since its threads wait for each other.
_LEAST_SPEED = 0.2
# However busy, a processor or a link still gives us this share.
_LEAST_SHARE = 0.1
# A quicker upload may have gone no further than the socket's buffer, so it does not measure the link.
_LEAST_TRANSFER_S = 0.1
_TRANSFERS_KEPT, _TRANSFER_LIFE_S = 5, 600.0


class Reading(Struct, frozen=True, omit_defaults=True):
    """The whole machine, our own requests included. It is stored in traces."""

    cpu_free: float | None = None
    cores: float | None = None
    gpu_free: float | None = None
    memory_free_bytes: float | None = None
    gpu_memory_free_bytes: float | None = None
    network_bytes_s: float | None = None


class Resources(NamedTuple):
    """A reading, divided between us and everyone else."""

    reading: Reading = Reading()
    others_cpu: float = 0.0  # shares of the processor
    others_gpu: float = 0.0
    others_network_bytes_s: float = 0.0
    available_bytes: float = math.inf  # free, or held by models that Ollama can evict
    own_cores: tuple[str, float] | None = None  # of the one tag that ran, while it ran

    def slowdown(self, gpu_share: float) -> float:
        cpu, gpu = (1 / (1 - (1 - _LEAST_SPEED) * share) for share in (self.others_cpu, self.others_gpu))
        return gpu_share * gpu + (1 - gpu_share) * cpu

    @property
    def cores_left(self) -> float:
        return (self.reading.cores or math.inf) * max(1 - self.others_cpu, _LEAST_SHARE)

    def bandwidth_left(self, bytes_s: float) -> float:
        return max(bytes_s - self.others_network_bytes_s, bytes_s * _LEAST_SHARE)


class _Transfer(NamedTuple):
    at: float
    size_bytes: int
    bytes_s: float


class Link:
    """A link's speed is that of its best recent upload, since a busy proxy or node can only make one look slower."""

    def __init__(self) -> None:
        self._transfers: deque[_Transfer] = deque(maxlen=_TRANSFERS_KEPT)

    @property
    def bytes_s(self) -> float | None:
        return max((transfer.bytes_s for transfer in self._transfers), default=None)

    def note_transfer(self, size_bytes: int, took_s: float, now: float) -> None:
        if took_s >= _LEAST_TRANSFER_S:
            self._transfers.append(_Transfer(now, size_bytes, size_bytes / took_s))
        elif any(size_bytes >= transfer.size_bytes for transfer in self._transfers):
            self._transfers.clear()

    def note_time(self, now: float) -> None:
        """Old uploads are forgotten. A link that looks slow gets no large ones, so nothing would show its recovery."""
        while self._transfers and now - self._transfers[0].at > _TRANSFER_LIFE_S:
            self._transfers.popleft()
