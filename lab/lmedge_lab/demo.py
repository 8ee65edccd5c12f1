"""The small, unequal cluster of stand-ins behind `lmedge demo`."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from lmedge_config.schema import NodeSettings
from lmedge_lab import devices
from lmedge_lab.standin import StandIn

_CODER, _EMBEDDER = "qwen2.5-coder:1.5b-base", "nomic-embed-text:latest"
_CLUSTER = (
    ("simulated-gpu", devices.RTX_3060, ("llama3.1:8b", "qwen3:4b", "gemma3:4b", "llama3.2:3b")),
    (
        "simulated-laptop",
        devices.M4,
        ("llama3.1:8b", "qwen3:4b-q8_0", "llama3.2:3b", "llama3.2:3b-instruct-q8_0", _CODER),
    ),
    ("simulated-minipc", devices.N150, ("llama3.2:3b", "llama3.2:1b", _EMBEDDER)),
    ("simulated-pi", devices.PI_5, ("llama3.2:1b", "llama3.2:1b-instruct-q4_K_M")),
)


@asynccontextmanager
async def demo_cluster(time_scale: float) -> AsyncIterator[dict[NodeSettings, StandIn]]:
    """Yields each running stand-in under the settings that reach it."""
    async with AsyncExitStack() as running:
        nodes = {}
        for name, device, tags in _CLUSTER:
            standin = await running.enter_async_context(StandIn(device, tags, time_scale=time_scale))
            nodes[NodeSettings(standin.url, name, device.slots, memory_gb=device.memory_gb)] = standin
        yield nodes
