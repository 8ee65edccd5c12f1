"""Asks the proxies of the overhead benchmark, and refuses any reply that is not the whole answer."""

import asyncio
import itertools
import random
import time
from typing import Any, NamedTuple

import aiohttp
import msgspec

from lmedge_lab.benchmarks.client import Reply, send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.canned import Pace, answer
from lmedge_lab.simulation.generated import prompts_by_sort


class Endpoint(NamedTuple):
    name: str
    url: str
    model: str
    pid: int | None = None
    start_s: float = 0.0
    key: str | None = None


def check(reply: Reply, name: str, chunks: int) -> None:
    if reply.text() != answer(chunks):
        raise BenchmarkError(f"{name} did not give the whole answer. Its reply ends: {reply.body[-400:]!r}")


class Client:
    def __init__(self, session: aiohttp.ClientSession, upstream_url: str) -> None:
        self.session, self._upstream_url, self.pace = session, upstream_url, Pace()
        prompts = [prompt for sort in prompts_by_sort(200) for prompt in sort]
        random.Random(0).shuffle(prompts)
        # Numbered, so that no cache ever helps.
        self._prompts = (f"{number}. {prompt}" for number, prompt in enumerate(itertools.cycle(prompts)))

    async def set_pace(self, pace: Pace) -> None:
        async with self.session.post(f"{self._upstream_url}/pace", data=msgspec.json.encode(pace)) as reply:
            reply.raise_for_status()
        self.pace = pace

    async def get(self, endpoint: Endpoint, path: str) -> bytes:
        async with self.session.get(endpoint.url + path) as reply:
            if not reply.ok:
                raise BenchmarkError(f"{path} answered {reply.status}: {await reply.text()}")
            return await reply.read()

    async def status(self, endpoint: Endpoint) -> Any:
        return msgspec.json.decode(await self.get(endpoint, "/lmedge/v1/status"))

    async def ask(self, endpoint: Endpoint, stream: bool, messages: list[dict[str, str]] | None = None) -> Reply:
        reply = await self.send(endpoint, stream, messages)
        check(reply, endpoint.name, self.pace.chunks)
        return reply

    async def send(
        self,
        endpoint: Endpoint,
        stream: bool,
        messages: list[dict[str, str]] | None = None,
        arrivals: list[float] | None = None,
    ) -> Reply:
        """The caller checks the reply."""
        messages = messages or [{"role": "user", "content": next(self._prompts)}]
        body = {"model": endpoint.model, "messages": messages, "stream": stream}
        try:
            return await send_chat(self.session, endpoint.url, body, endpoint.key, arrivals=arrivals)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise BenchmarkError(f"a request to {endpoint.name} failed: {error!r}") from error

    async def keep_busy(self, endpoint: Endpoint, stream: bool, concurrency: int, seconds: float) -> int:
        """Returns how many were answered. Paced streams start spread out, so that their chunks do not coincide."""
        end = time.perf_counter() + seconds

        async def one_after_another(number: int) -> int:
            await asyncio.sleep(self.pace.gap_s * number / concurrency)
            count = 0
            while not count or time.perf_counter() < end:
                await self.ask(endpoint, stream)
                count += 1
            return count

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one_after_another(number)) for number in range(concurrency)]
        return sum(task.result() for task in tasks)
