"""LMEdge and its rivals, one after another, under the same load."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Sequence

import numpy as np

from lmedge_lab.benchmarks.overhead import rivals
from lmedge_lab.benchmarks.overhead.canned import Pace
from lmedge_lab.benchmarks.overhead.client import Client, Endpoint
from lmedge_lab.benchmarks.overhead.stage import Sizes, Stage, staged
from lmedge_lab.benchmarks.processes import usage
from lmedge_lab.simulation.loading import load_scenario
from lmedge_predictors.training.measures import Measures

Results = AsyncIterator[tuple[str, Measures]]

AT_ONCE, PACED = Pace(64, 0.0), Pace(64, 0.010)
# Only its first chunk is timed, so the rest is kept short.
_BRIEF = Pace(2, 0.002)
# What follows a reply, such as its trace, is a cost of that request, and no delay to the next.
_PAUSE_S, _SETTLE_S = 0.003, 0.25
NAMED = "LMEdge with a named tag"
_COMPARED = (
    ("LMEdge", rivals.RELAY),
    (NAMED, rivals.RELAY),
    (rivals.LITELLM, "LMEdge"),
    (rivals.LITELLM, NAMED),
    ("LMEdge", rivals.VLLM_ROUTER),
)


async def compare(sizes: Sizes, litellm: str | None, vllm_router: str | None) -> Results:
    async with staged(load_scenario("home").machines, sizes.training_traces, 2 * sizes.concurrency) as stage:
        yield "no proxy, not streamed", await load(stage.client, stage.direct, False, sizes)
        starts = [stage.lmedge(sizes.concurrency), rivals.relay(stage)]
        starts += [rivals.litellm(stage, litellm)] if litellm else []
        starts += [rivals.vllm_router(stage, vllm_router)] if vllm_router else []
        cpu_ms: dict[str, list[float]] = {}
        for start in starts:
            async with start as proxy:
                assert proxy.pid
                await warm_up(stage.client, proxy, sizes)
                yield f"{proxy.name}, latency ms", await added(stage, proxy, False, sizes.requests)
                yield f"{proxy.name}, first chunk ms", await added(stage, proxy, True, sizes.requests)
                async for result in _loads(stage.client, proxy, sizes, cpu_ms):
                    yield result
                if proxy.name == "LMEdge":
                    named = proxy._replace(name=NAMED, model=stage.direct.model)
                    await warm_up(stage.client, named, sizes)
                    async for result in _loads(stage.client, named, sizes, cpu_ms):
                        yield result
                process = {"resident MB": usage(proxy.pid).rss_mb, "start-up s": proxy.start_s}
                if proxy.name == "LMEdge":
                    process["trained predictors"] = len((await stage.client.status(proxy))["trained"])
                yield f"{proxy.name}, process", process
    for above, below in _COMPARED:
        if above in cpu_ms and below in cpu_ms:
            whole, paced = map(ratio, cpu_ms[above], cpu_ms[below])
            yield f"CPU, {above} / {below}", {"not streamed": whole, "paced stream": paced}


async def _loads(client: Client, proxy: Endpoint, sizes: Sizes, cpu_ms: dict[str, list[float]]) -> Results:
    for stream, kind in ((False, "not streamed"), (True, "paced stream")):
        found = await load(client, proxy, stream, sizes)
        cpu_ms.setdefault(proxy.name, []).append(found["CPU ms each"])
        yield f"{proxy.name}, {kind}", found


async def warm_up(client: Client, proxy: Endpoint, sizes: Sizes) -> None:
    await client.set_pace(AT_ONCE)
    for stream in (False, True):
        await client.keep_busy(proxy, stream, sizes.concurrency, sizes.seconds / 5)


async def added(stage: Stage, proxy: Endpoint, stream: bool, requests: int) -> Measures:
    return (await added_by_each(stage, [proxy], stream, requests))[0]


async def added_by_each(stage: Stage, proxies: Sequence[Endpoint], stream: bool, requests: int) -> list[Measures]:
    """One request at a time, with no proxy and through each in turn. Each percentile is less that of no proxy."""
    await stage.client.set_pace(_BRIEF if stream else AT_ONCE)
    endpoints = (stage.direct, *proxies)
    times_s: list[list[float]] = [[] for _ in endpoints]
    for _ in range(requests):
        for endpoint, taken_s in zip(endpoints, times_s, strict=True):
            reply = await stage.client.ask(endpoint, stream)
            taken_s.append(reply.first_s if stream else reply.total_s)
            await asyncio.sleep(_PAUSE_S)
    direct, *proxied = map(percentiles_ms, times_s)
    alone = {f"no proxy {name}": ms for name, ms in direct.items()}
    return [{f"added {name}": each[name] - direct[name] for name in direct} | alone for each in proxied]


async def load(client: Client, endpoint: Endpoint, stream: bool, sizes: Sizes) -> Measures:
    await client.set_pace(PACED if stream else AT_ONCE)
    cpu_s = await settled_cpu_s(endpoint)
    began = time.perf_counter()
    count = await client.keep_busy(endpoint, stream, sizes.concurrency, sizes.seconds)
    rate = {"requests/s": count / (time.perf_counter() - began)}
    return {"CPU ms each": (await settled_cpu_s(endpoint) - cpu_s) / count * 1e3} | rate if endpoint.pid else rate


async def settled_cpu_s(endpoint: Endpoint) -> float:
    if not endpoint.pid:
        return 0.0
    await asyncio.sleep(_SETTLE_S)
    return usage(endpoint.pid).cpu_s


def percentiles_ms(times_s: Sequence[float]) -> Measures:
    return dict(zip(("p50", "p99"), (np.percentile(times_s, (50, 99)) * 1e3).tolist(), strict=True))


def ratio(above: float, below: float) -> float:
    """A very short run can use less than one tick of the processor's clock."""
    return above / below if below else math.nan
