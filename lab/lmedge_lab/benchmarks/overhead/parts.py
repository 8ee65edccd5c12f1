"""The parts of the benchmark, by name."""

from collections.abc import Callable, Sequence
from pathlib import Path

from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.backends import compare_backends
from lmedge_lab.benchmarks.overhead.comparison import Results, compare
from lmedge_lab.benchmarks.overhead.crowds import many_nodes, many_streams, many_tickets
from lmedge_lab.benchmarks.overhead.rivals import LITELLM, VLLM_ROUTER, installed
from lmedge_lab.benchmarks.overhead.stage import Sizes
from lmedge_lab.benchmarks.overhead.volumes import long_conversations, many_traces


async def measure_overhead(
    only: Sequence[str], sizes: Sizes, litellm: Path | None, vllm_router: Path | None, release: Path | None = None
) -> Results:
    programs = {LITELLM: installed("litellm", litellm), VLLM_ROUTER: installed("vllm-router", vllm_router)}
    other_install = installed("lmedge", release) if release else None
    parts: dict[str, Callable[[Sizes], Results]] = {
        "proxies": lambda sizes: compare(sizes, programs[LITELLM], programs[VLLM_ROUTER]),
        "backends": compare_backends,
        "nodes": lambda sizes: many_nodes(sizes, other_install),
        "streams": many_streams,
        "tickets": many_tickets,
        "conversations": long_conversations,
        "traces": many_traces,
    }
    if not set(only) <= set(parts):
        raise BenchmarkError(f"--only takes {', '.join(parts)}")
    for name, program in programs.items():
        if "proxies" in only and not program:
            yield f"{name} is not installed, and is left out", {}
    for part in only:
        async for result in parts[part](sizes):
            yield result
