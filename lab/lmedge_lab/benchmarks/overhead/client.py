"""Sends chats, times them, and refuses any reply that is not the whole answer."""

import asyncio
import itertools
import random
import time
from typing import Any, NamedTuple

import aiohttp
import msgspec

from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.canned import Pace, answer, word
from lmedge_lab.simulation.generated import prompts_by_sort

_FIRST_WORD = word(0).strip().encode()


class Endpoint(NamedTuple):
    name: str
    url: str
    model: str
    pid: int | None = None
    start_s: float = 0.0
    key: str | None = None


class Reply(NamedTuple):
    body: bytes
    stream: bool
    first_s: float
    total_s: float

    def text(self) -> str | None:
        """None unless the reply is well formed and ends as it should."""
        try:
            if not self.stream:
                [choice] = msgspec.json.decode(self.body)["choices"]
                return choice["message"]["content"] if choice["finish_reason"] == "stop" else None
            *events, last = (line[5:].strip() for line in self.body.splitlines() if line.startswith(b"data:"))
            choices = [choice for event in events for choice in msgspec.json.decode(event)["choices"]]
            ended = last == b"[DONE]" and any(choice.get("finish_reason") == "stop" for choice in choices)
            return "".join(choice["delta"].get("content") or "" for choice in choices) if ended else None
        except (ValueError, KeyError, TypeError, msgspec.DecodeError):
            return None

    def check(self, name: str, chunks: int) -> None:
        if self.text() != answer(chunks):
            raise BenchmarkError(f"{name} did not give the whole answer. Its reply ends: {self.body[-400:]!r}")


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
        reply.check(endpoint.name, self.pace.chunks)
        return reply

    async def send(
        self,
        endpoint: Endpoint,
        stream: bool,
        messages: list[dict[str, str]] | None = None,
        arrivals: list[float] | None = None,
    ) -> Reply:
        """The caller checks the reply. The first chunk is the first with text, since a role can be sent early."""
        messages = messages or [{"role": "user", "content": next(self._prompts)}]
        body = msgspec.json.encode({"model": endpoint.model, "messages": messages, "stream": stream})
        payload = aiohttp.BytesPayload(body, content_type="application/json")
        headers = {"Authorization": f"Bearer {endpoint.key}"} if endpoint.key else None
        received, first_s, began = bytearray(), 0.0, time.perf_counter()
        try:
            async with self.session.post(f"{endpoint.url}/v1/chat/completions", data=payload, headers=headers) as reply:
                async for data in reply.content.iter_any():
                    received += data
                    if not first_s and _FIRST_WORD in received:
                        first_s = time.perf_counter() - began
                    if arrivals is not None and first_s:
                        arrivals.append(time.perf_counter())
        except (aiohttp.ClientError, TimeoutError) as error:
            raise BenchmarkError(f"a request to {endpoint.name} failed: {error!r}") from error
        return Reply(bytes(received), stream, first_s, time.perf_counter() - began)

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
