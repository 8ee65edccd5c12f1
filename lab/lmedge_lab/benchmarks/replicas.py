"""What sharing through Redis costs, and how far one scheduler goes. Everything runs on this machine."""

import asyncio
import random
import secrets
import statistics
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp

from lmedge_config.schema import LearningSettings, NodeSettings, Settings
from lmedge_lab import devices
from lmedge_lab.benchmarks.chaos.vitals import vitals
from lmedge_lab.benchmarks.deployment import BenchmarkError, Server, check_loopback, faster, serving
from lmedge_lab.simulation.generated import prompts_by_sort
from lmedge_lab.standin import Answer, StandIn
from lmedge_predictors.training.measures import Measures

_TAGS = ("llama3.2:3b", "llama3.1:8b")
_WARM_UP = 30
_SPEEDUP = 5
_SEEDS, _CLIENTS, _SIZES = 3, 64, (5, 55, 550)


async def measure_replicas(redis: str, requests: int, rate: float, only: str | None) -> list[tuple[str, Measures]]:
    check_loopback(redis)
    prompts = [prompt for sort in prompts_by_sort(200) for prompt in sort]
    random.Random(0).shuffle(prompts)
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as session:

        async def ask(server: Server, number: int) -> float:
            body = {"model": "auto", "messages": [{"role": "user", "content": prompts[number % len(prompts)]}]}
            began = time.perf_counter()
            async with session.post(f"{server.url}/v1/chat/completions", json=body) as reply:
                await reply.read()
            return time.perf_counter() - began

        bench = _Bench(redis, requests, rate, ask)
        parts = {"added": bench.added_time, "three": bench.three_against_one, "saturation": bench.saturation}
        if only and only not in parts:
            raise BenchmarkError(f"--only takes {', '.join(parts)}")
        return [result for name, part in parts.items() if only in (None, name) for result in await part()]


class _Bench:
    def __init__(
        self, redis: str, requests: int, rate: float, ask: Callable[[Server, int], Coroutine[Any, Any, float]]
    ) -> None:
        self._redis, self._requests, self._rate, self._ask = redis, requests, rate, ask

    async def added_time(self) -> list[tuple[str, Measures]]:
        """One request at a time, to each set-up in turn, with a pause for what follows a request to end."""
        names, instant = ("in-process", "Redis, one replica", "Redis, three replicas"), [devices.INSTANT] * 3
        async with (
            _cluster(instant, None, 1) as alone,
            _cluster(instant, self._redis, 1) as one,
            _cluster(instant, self._redis, 3) as three,
        ):
            times: list[list[float]] = [[], [], []]
            for number in range(_WARM_UP + self._requests):
                for servers, taken in zip((alone, one, three), times, strict=True):
                    taken.append(await self._ask(servers[number % len(servers)], number) * 1e3)
                    await asyncio.sleep(0.01)
        medians = [statistics.median(taken[_WARM_UP:]) for taken in times]
        return [(name, {"median ms": ms, "added": ms - medians[0]}) for name, ms in zip(names, medians, strict=True)]

    async def three_against_one(self) -> list[tuple[str, Measures]]:
        """The same arrivals and prompts, side by side on clusters of their own that start with no knowledge."""
        machines = [faster(device, _SPEEDUP) for device in (devices.RTX_3060, devices.M4, devices.M4)]
        async with AsyncExitStack() as running:
            clusters = [
                (await running.enter_async_context(_cluster(machines, self._redis, replicas)), seed)
                for seed in range(_SEEDS)
                for replicas in (1, 3)
            ]
            means_s = await asyncio.gather(*(self._mean_s(*cluster) for cluster in clusters))
        return [
            (f"mean response time, seed {seed}", {"one s": one_s, "three s": three_s, "ratio": three_s / one_s})
            for seed, (one_s, three_s) in enumerate(zip(means_s[::2], means_s[1::2], strict=True))
        ]

    async def _mean_s(self, servers: Sequence[Server], seed: int) -> float:
        arrivals, tasks = random.Random(seed), []
        async with asyncio.TaskGroup() as group:
            for number in range(self._requests):
                tasks.append(group.create_task(self._ask(servers[number % len(servers)], 300 * seed + number)))
                await asyncio.sleep(arrivals.expovariate(self._rate))
        return statistics.mean(task.result() for task in tasks)

    async def saturation(self) -> list[tuple[str, Measures]]:
        return [await self._saturated(size) for size in _SIZES]

    async def _saturated(self, size: int) -> tuple[str, Measures]:
        """Nodes answer at once, so the replica is the limit. It shares the machine with them and the clients."""
        numbers = iter(range(2 * self._requests))

        async def client(server: Server) -> None:
            for number in numbers:
                await self._ask(server, number)

        async with _cluster([devices.INSTANT] * size, self._redis, 1) as [server]:
            await asyncio.sleep(1 + size / 50)
            cpu_s, began = vitals(server.process.pid).cpu_s, time.perf_counter()
            await asyncio.gather(*(client(server) for _ in range(_CLIENTS)))
            took_s, cpu_s = time.perf_counter() - began, vitals(server.process.pid).cpu_s - cpu_s
        count = 2 * self._requests
        return f"one replica, {size} nodes", {"requests/s": count / took_s, "CPU ms each": cpu_s / count * 1e3}


@asynccontextmanager
async def _cluster(machines: Sequence[devices.Device], redis: str | None, replicas: int) -> AsyncIterator[list[Server]]:
    async with AsyncExitStack() as running:
        nodes = []
        for number, device in enumerate(machines):
            standin = await running.enter_async_context(StandIn(device, _TAGS))
            if device is devices.INSTANT:
                standin.respond = lambda *_: Answer("Done.")
            nodes.append(NodeSettings(standin.url, f"node{number}"))
        prefix, servers = f"lmedge-benchmark-{secrets.token_hex(4)}", []
        for _ in range(replicas):
            folder = Path(running.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
            settings = Settings(
                tuple(nodes),
                port=0,
                data_dir=str(folder / "data"),
                redis=redis,
                redis_prefix=prefix,
                learning=LearningSettings(retrain_traces=0, probe_s=0),
            )
            servers.append(await running.enter_async_context(serving(settings, folder)))
        yield servers
