"""Many nodes, many streams and many waiting tickets."""

import asyncio
import contextlib
import gc
import itertools
import math
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

import msgspec

from lmedge_config.schema import Settings
from lmedge_lab.benchmarks.client import Reply
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead import rivals
from lmedge_lab.benchmarks.overhead.canned import Pace
from lmedge_lab.benchmarks.overhead.client import Client, Endpoint, check
from lmedge_lab.benchmarks.overhead.comparison import PACED, Results, added_by_each, percentiles_ms, ratio, warm_up
from lmedge_lab.benchmarks.overhead.release import RELEASE, release
from lmedge_lab.benchmarks.overhead.stage import Sizes, staged
from lmedge_lab.benchmarks.processes import usage
from lmedge_lab.simulation.loading import load_scenario
from lmedge_predictors.training.measures import Measures
from lmedge_proxy.nodes.discovery import poll_interval_s

_STREAMS, _TICKETS = 1_000, 10_000
_GAPS_S = (0.010, 0.050, 0.100)
_ARRIVALS_AT_ONCE, _ARRIVAL_GAP_S, _MOST_UNREAD, _QUEUE_S = 20, 0.02, 250, 60.0


async def many_nodes(sizes: Sizes, other_install: str | None = None) -> Results:
    """Another install runs only on the smaller cluster, where it takes turns with this one."""
    testbed, medians_ms = load_scenario("testbed-29"), []
    for copies in (1, 10):
        machines = [
            replace(machine, settings=msgspec.structs.replace(machine.settings, name=f"{machine.name}-{copy}"))
            for copy, machine in itertools.product(range(copies), testbed.machines)
        ]
        name = f"{len(machines)} nodes, {len(testbed.tags)} tags"
        async with (
            staged(machines, sizes.training_traces) as stage,
            release(stage, other_install) if other_install and copies == 1 else contextlib.nullcontext() as other,
            stage.lmedge() as proxy,
        ):
            assert proxy.pid
            proxies = [proxy, other] if other else [proxy]
            for each in proxies:
                await warm_up(stage.client, each, sizes)
            first_chunk, *others = await added_by_each(stage, proxies, True, sizes.requests)
            medians_ms.append(first_chunk["added p50"])
            yield f"{name}, first chunk ms", first_chunk
            if other:
                trained = {"trained predictors": len((await stage.client.status(other))["trained"])}
                yield f"{name}, first chunk ms of {RELEASE}", others[0] | trained
                yield f"added first chunk, LMEdge / {RELEASE}", {"p50": ratio(medians_ms[0], others[0]["added p50"])}
            await asyncio.sleep(sizes.seconds / 5)
            # Whole rounds of polling, since a large cluster is polled less often.
            round_s = poll_interval_s(Settings().discovery_s, len(machines))
            before, idle_s = usage(proxy.pid), math.ceil(sizes.seconds / round_s) * round_s
            await asyncio.sleep(idle_s)
            idle = {"idle % of a core": (usage(proxy.pid).cpu_s - before.cpu_s) / idle_s * 100}
            yield f"{name}, process", idle | {"resident MB": before.rss_mb, "start-up s": proxy.start_s}
    yield "added first chunk, 550 / 55 nodes", {"p50": ratio(medians_ms[1], medians_ms[0])}


async def many_streams(sizes: Sizes) -> Results:
    """All start at once. Nodes, proxy and clients share the machine, so the bare relay is there for scale."""
    count = sizes.scaled(_STREAMS)
    async with (
        staged(load_scenario("home").machines, sizes.training_traces, 6 * count) as stage,
        stage.lmedge(count) as proxy,
        rivals.relay(stage) as relay,
    ):
        await warm_up(stage.client, proxy, sizes)
        for gap_s in _GAPS_S:
            await stage.client.set_pace(Pace(PACED.chunks, gap_s))
            took_s = {one.name: await _all_s(stage.client, one, count) for one in (stage.direct, proxy, relay)}
            ratios = {f"{one.name} / no proxy": took_s[one.name] / took_s["no proxy"] for one in (proxy, relay)}
            ratios[f"{proxy.name} / {relay.name}"] = took_s[proxy.name] / took_s[relay.name]
            seconds = {f"{name} s": value for name, value in took_s.items()}
            yield f"{count:,} streams, {PACED.chunks} chunks at {gap_s * 1e3:g} ms", seconds | ratios
        assert proxy.pid
        yield f"{count:,} streams, process", {"resident MB": usage(proxy.pid).rss_mb}


async def _all_s(client: Client, endpoint: Endpoint, count: int) -> float:
    began = time.monotonic()
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(client.send(endpoint, True)) for _ in range(count)]
    took_s = time.monotonic() - began
    for task in tasks:
        check(task.result(), endpoint.name, client.pace.chunks)
    return took_s


async def many_tickets(sizes: Sizes) -> Results:
    """Streams hold every slot of one node until the end. The tickets' clients leave before that, unanswered."""
    count = sizes.scaled(_TICKETS)
    async with (
        staged(load_scenario("home").machines[:1], sizes.training_traces, count) as stage,
        stage.lmedge(sizes.concurrency) as proxy,
        _uncollected(),
        asyncio.TaskGroup() as group,
    ):
        assert proxy.pid
        # By name, so that no stream waits for another tag to leave the node.
        client, pinned = stage.client, proxy._replace(model=stage.direct.model)
        await warm_up(client, pinned, sizes)
        await client.set_pace(Pace(1_000_000, PACED.gap_s))
        arrivals: list[list[float]] = [[] for _ in range(sizes.concurrency)]
        streams = [group.create_task(client.send(pinned, True, arrivals=times)) for times in arrivals]
        await _until(client, proxy, "running", len(streams))
        marks = [time.monotonic()]
        await asyncio.sleep(sizes.seconds)
        marks.append(time.monotonic())
        tickets: list[asyncio.Task[Reply]] = []
        while len(tickets) < count and time.monotonic() < marks[1] + 6 * sizes.seconds:
            tickets.append(group.create_task(client.send(proxy, True)))
            if len(tickets) % _ARRIVALS_AT_ONCE == 0:
                await asyncio.sleep(_ARRIVAL_GAP_S)
            if len(tickets) % _MOST_UNREAD == 0:
                await _until(client, proxy, "waiting", len(tickets))
        wanted, count = count, len(tickets)
        await _until(client, proxy, "waiting", count)
        marks.append(time.monotonic())
        before = usage(proxy.pid)
        await asyncio.sleep(2.2 * sizes.seconds)
        marks.append(time.monotonic())
        busy = (usage(proxy.pid).cpu_s - before.cpu_s) / (marks[3] - marks[2]) * 100
        await _until(client, proxy, "waiting", count)
        for ticket in tickets:
            ticket.cancel()
        await _until(client, proxy, "waiting", 0)
        await client.set_pace(Pace(0, PACED.gap_s))
        for stream in streams:
            reply = await stream
            check(reply, proxy.name, max(len((reply.text() or "").split()), 1))
    for name, span in zip(
        ("none wait", f"{count:,} arrive", f"{count:,} wait"), itertools.pairwise(marks), strict=True
    ):
        yield f"gaps in running streams, ms, while {name}", _gaps_ms(arrivals, *span)
    if count < wanted:
        yield f"only {count:,} of {wanted:,} tickets were taken in time: raise --seconds", {}
    process = {"s to queue": marks[2] - marks[1], "% of a core": busy, "resident MB": before.rss_mb}
    yield f"{count:,} waiting tickets, process", process


@contextlib.asynccontextmanager
async def _uncollected() -> AsyncIterator[None]:
    """Collecting among 10,000 clients stops this process for half a second, which would pass for the proxy's stall."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _gaps_ms(arrivals: Sequence[Sequence[float]], start: float, end: float) -> Measures:
    gaps_s = [b - a for times in arrivals for a, b in itertools.pairwise(times) if b > start and a < end]
    return percentiles_ms(gaps_s) | {"mean": sum(gaps_s) / len(gaps_s) * 1e3, "longest": max(gaps_s) * 1e3}


async def _until(client: Client, proxy: Endpoint, state: str, count: int) -> None:
    end = time.monotonic() + _QUEUE_S
    while (found := (await client.status(proxy))[state]) != count:
        if time.monotonic() > end:
            raise BenchmarkError(f"after {_QUEUE_S:g} s, {found} tickets are {state}, where {count} should be")
        await asyncio.sleep(0.05)
