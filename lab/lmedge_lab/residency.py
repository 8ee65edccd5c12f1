"""Ollama's rules for what stays in memory. No I/O and no clock, so the stand-in and the simulator share them."""

from collections.abc import Collection
from typing import Protocol, TypeVar

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_predictors.tag import SERIAL_ARCHITECTURES

DEFAULT_KEEP_ALIVE_S = 300.0
_USABLE_SHARE_OF_FREE_VRAM = 0.8
_SMALLEST_VISION_WINDOW = 2048


class InMemory(Protocol):
    tag: SimulatedTag
    memory_bytes: int
    keep_alive_s: float
    users: int


_Runner = TypeVar("_Runner", bound=InMemory)


def window_for(device: Device, tag: SimulatedTag, num_ctx: int) -> int:
    """A `num_ctx` of 0 asks for the default."""
    window = num_ctx if num_ctx > 0 else tag.modelfile_window or device.default_window
    if "vision" in tag.capabilities:
        window = max(window, _SMALLEST_VISION_WINDOW)
    return min(window, tag.context_limit)


def slots_for(device: Device, tag: SimulatedTag) -> int:
    return device.slots if "completion" in tag.capabilities and tag.family not in SERIAL_ARCHITECTURES else 1


def in_the_way(device: Device, resident: Collection[_Runner], newcomer: _Runner) -> _Runner | None:
    """The next runner that must go before the newcomer can load."""
    for runner in resident:
        if runner.tag.weights_name == newcomer.tag.weights_name:
            return runner
    free_bytes = device.memory_bytes - sum(runner.memory_bytes for runner in resident)
    if device.gpu:
        free_bytes *= _USABLE_SHARE_OF_FREE_VRAM
    if len(resident) < device.max_resident and newcomer.memory_bytes <= free_bytes:
        return None
    return min(resident, key=_eviction_order, default=None)


def _eviction_order(runner: InMemory) -> tuple[bool, float, str]:
    """Recent use counts for nothing."""
    return runner.users > 0, runner.keep_alive_s, runner.tag.weights_hash
