"""Tags that a simulated node can hold. Sizes and shapes are close to those of the real models."""

import hashlib
from dataclasses import dataclass, replace

_BUFFER_BYTES = 100_000_000
_KEY_AND_VALUE_BYTES = 4


@dataclass(frozen=True)
class SimulatedTag:
    name: str
    parameters: int
    """The count itself, not billions."""
    quantization: str
    file_bytes: int
    family: str = "llama"
    context_limit: int = 131072
    capabilities: tuple[str, ...] = ("completion",)
    layers: int = 16
    heads: int = 32
    kv_heads: int = 8
    head_size: int = 64
    modelfile_window: int | None = None
    weights: str | None = None
    """Tags with the same value share one file. Left out, it is the tag's own name."""
    embedding_length: int | None = None
    """Left out, it is heads × head_size."""
    parent: str = ""
    listed_capabilities: tuple[str, ...] | None = None
    """What /api/tags claims, where that differs from the truth in /api/show."""

    @property
    def weights_name(self) -> str:
        return self.weights or self.name

    @property
    def weights_hash(self) -> str:
        """The name of its file on a node."""
        return hashlib.sha256(self.weights_name.encode()).hexdigest()

    @property
    def width(self) -> int:
        return self.embedding_length or self.heads * self.head_size

    def memory_bytes(self, window: int, slots: int = 1) -> int:
        """Weights, working buffers and a 16-bit KV cache for every slot."""
        bytes_per_token = self.layers * self.kv_heads * self.head_size * _KEY_AND_VALUE_BYTES
        return self.file_bytes + _BUFFER_BYTES + bytes_per_token * window * slots


_TOOLS = ("completion", "tools")

_LLAMA_1B = SimulatedTag("llama3.2:1b", 1_236_000_000, "Q8_0", 1_321_098_329, capabilities=_TOOLS)
_LLAMA_3B = SimulatedTag(
    "llama3.2:3b", 3_213_000_000, "Q4_K_M", 2_019_393_189,
    capabilities=_TOOLS, layers=28, heads=24, head_size=128,
)  # fmt: skip
_QWEN_4B = SimulatedTag(
    "qwen3:4b", 4_022_000_000, "Q4_K_M", 2_620_788_260, "qwen3", 40960,
    capabilities=(*_TOOLS, "thinking"), layers=36, head_size=128, embedding_length=2560,
)  # fmt: skip

_TAGS = (
    _LLAMA_1B,
    replace(_LLAMA_1B, name="llama3.2:1b-instruct-q4_K_M", quantization="Q4_K_M", file_bytes=807_700_000),
    _LLAMA_3B,
    replace(_LLAMA_3B, name="llama3.2:3b-instruct-q8_0", quantization="Q8_0", file_bytes=3_420_000_000),
    replace(_LLAMA_3B, name="llama3.2:3b-instruct-q2_K", quantization="Q2_K", file_bytes=1_360_000_000),
    SimulatedTag(
        "llama3.1:8b", 8_030_000_000, "Q4_K_M", 4_920_753_328,
        capabilities=_TOOLS, layers=32, head_size=128,
    ),
    SimulatedTag(
        "gemma2:2b", 2_614_000_000, "Q4_0", 1_629_518_495, "gemma2", 8192,
        layers=26, heads=8, kv_heads=4, head_size=256, embedding_length=2304,
    ),
    SimulatedTag(
        "gemma2:9b", 9_242_000_000, "Q4_0", 5_440_000_000, "gemma2", 8192,
        layers=42, heads=16, head_size=256, embedding_length=3584,
    ),
    SimulatedTag(
        "phi3.5:3.8b", 3_821_000_000, "Q4_0", 2_200_000_000, "phi3",
        layers=32, kv_heads=32, head_size=96,
    ),
    SimulatedTag(
        "gemma3:4b", 4_300_000_000, "Q4_K_M", 3_338_801_804, "gemma3",
        capabilities=("completion", "vision"),
        layers=34, heads=8, kv_heads=4, head_size=256, embedding_length=2560,
    ),
    _QWEN_4B,
    replace(_QWEN_4B, name="qwen3:4b-q8_0", quantization="Q8_0", file_bytes=4_400_000_000),
    SimulatedTag(
        "qwen2.5-coder:1.5b-base", 1_544_000_000, "Q4_K_M", 986_000_000, "qwen2", 32768,
        capabilities=("completion", "insert"), layers=28, heads=12, kv_heads=2, head_size=128,
    ),
    SimulatedTag(
        "nomic-embed-text:latest", 137_000_000, "F16", 274_000_000, "nomic-bert", 2048,
        capabilities=("embedding",), layers=12, heads=12, kv_heads=12,
    ),
)  # fmt: skip

CATALOG: dict[str, SimulatedTag] = {tag.name: tag for tag in _TAGS}
