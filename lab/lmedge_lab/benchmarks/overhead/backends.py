"""What a request costs with each kind of node behind LMEdge. All kinds but Ollama share one reader."""

import dataclasses
from statistics import median

from msgspec.structs import replace

from lmedge_lab.benchmarks.overhead.comparison import Results, load, ratio, warm_up
from lmedge_lab.benchmarks.overhead.stage import Sizes, staged
from lmedge_lab.catalog import CATALOG
from lmedge_lab.simulation.loading import load_scenario

_ROUNDS = 5


async def compare_backends(sizes: Sizes) -> Results:
    """The two take turns, so that a drift in the machine's speed falls on both."""
    machine = dataclasses.replace(load_scenario("home").machines[0], tags=(CATALOG["llama3.2:3b"],))
    async with staged([machine], 0, 2 * sizes.concurrency) as stage:
        as_llama = tuple(replace(node, url=f"{node.url}/llama") for node in stage.nodes)
        other = dataclasses.replace(stage, nodes=as_llama, folder=stage.new_folder())
        async with stage.lmedge(sizes.concurrency) as ollama, other.lmedge(sizes.concurrency) as llama:
            for proxy in (ollama, llama):
                await warm_up(stage.client, proxy, sizes)
            for stream, kind in ((False, "not streamed"), (True, "paced stream")):
                rounds = [
                    [(await load(stage.client, proxy, stream, sizes))["CPU ms each"] for proxy in (llama, ollama)]
                    for _ in range(sizes.scaled(_ROUNDS))
                ]
                llama_ms, ollama_ms = map(median, zip(*rounds, strict=True))
                middle = median(ratio(*both) for both in rounds)
                yield (
                    f"CPU ms, {kind}",
                    {"Ollama": ollama_ms, "llama-server": llama_ms, "llama-server / Ollama": middle},
                )
