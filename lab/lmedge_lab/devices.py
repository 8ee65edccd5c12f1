"""How long a machine takes to load, prefill and decode. No I/O and no clock, so a simulator can share it.

Decode rates follow published measurements. Most prefill and load rates are estimates.
"""

import math
from dataclasses import dataclass

GB = 1e9

# Published runs of two streams keep between 0.57 and 0.99 of a lone stream's pace.
_COST_OF_ANOTHER_STREAM = 0.35


@dataclass(frozen=True)
class Device:
    name: str
    decode_gb_s: float
    prefill_rate: float
    """Tokens per second, times billions of parameters."""
    load_gb_s: float
    memory_gb: float
    max_resident: int = 3
    slots: int = 1
    """Generations at once on each resident model, as OLLAMA_NUM_PARALLEL."""
    gpu: bool = False
    default_window: int = 4096
    spare_prompts: int = 0
    """Prompts that a simulated runner keeps beyond those in its slots, as llama.cpp does in RAM."""

    @property
    def memory_bytes(self) -> float:
        return self.memory_gb * GB

    def load_s(self, file_bytes: int) -> float:
        return file_bytes / (self.load_gb_s * GB)

    def prefill_s(self, parameters: int, tokens: int) -> float:
        return tokens * parameters / (self.prefill_rate * 1e9)

    def decode_s(self, file_bytes: int, tokens: int = 1, streams: int = 1) -> float:
        """Each token reads the weights once. `streams` counts this stream too."""
        slowdown = 1 + _COST_OF_ANOTHER_STREAM * (streams - 1)
        return tokens * slowdown * file_bytes / (self.decode_gb_s * GB)


RTX_3060 = Device("RTX 3060", 250, 8000, 1.8, memory_gb=12, max_resident=2, gpu=True)
M4 = Device("Apple M4", 83, 1600, 1.5, memory_gb=16, max_resident=2, gpu=True)
N150 = Device("Intel N150", 19, 80, 0.5, memory_gb=16, max_resident=2)
PI_5 = Device("Raspberry Pi 5", 10, 28, 0.08, memory_gb=8, max_resident=2)

PI_4 = Device("Raspberry Pi 4", 3.4, 10, 0.08, memory_gb=4)
# Ollama cannot use this board's GPU.
JETSON_NANO = Device("Jetson Nano", 4.4, 15, 0.2, memory_gb=4)
VM_LARGE = Device("large VM", 40, 250, 0.5, memory_gb=32)
VM_MEDIUM = Device("medium VM", 31, 135, 0.5, memory_gb=24)
VM_SMALL = Device("small VM", 17, 75, 0.5, memory_gb=16)

INSTANT = Device("instant device", math.inf, math.inf, math.inf, memory_gb=1024)
