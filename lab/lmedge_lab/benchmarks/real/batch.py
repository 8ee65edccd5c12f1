"""`lmedge batch` on three unequal real nodes: its throughput, its last lines, and what it does to chats."""

import asyncio
import contextlib
import json
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiohttp

from lmedge_config.schema import Settings
from lmedge_lab.benchmarks.client import send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError, serving
from lmedge_lab.benchmarks.processes import failure, running
from lmedge_lab.benchmarks.real.nodes import TAG, Kind, RealNode, unequal_nodes
from lmedge_lab.simulation.generated import prompts_by_sort

_CHAT_GAP_S = 1.5

Results = AsyncIterator[tuple[str, dict[str, float]]]


def _bodies(count: int, seed: int) -> list[dict[str, Any]]:
    chance, prompts = (
        random.Random(seed),
        [prompt for sort in prompts_by_sort(200) for prompt in sort if len(prompt) < 200],
    )
    return [
        {
            "model": TAG,
            "messages": [{"role": "user", "content": f"{seed}.{number}. {chance.choice(prompts)}"}],
            "max_tokens": chance.randint(16, 64),
            "temperature": 0,
        }
        for number in range(count)
    ]


async def measure_batch(models: Path, kind: Kind, lines: int, alone_s: float, chats: int) -> Results:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        nodes = await stack.enter_async_context(unequal_nodes(models, kind, folder))
        http = await stack.enter_async_context(aiohttp.ClientSession(raise_for_status=True))
        bodies = _bodies(lines, seed=1)
        alone = {node.name: await _alone(http, node, bodies, alone_s) for node in nodes}
        yield "each node alone, tokens a second", alone

        settings = Settings(tuple(node.settings for node in nodes), port=0, data_dir=str(folder / "data"))
        url = (await stack.enter_async_context(serving(settings, folder))).url
        async with _batch(url, bodies, folder / "whole") as process:
            if await process.wait():
                raise failure("lmedge batch", folder / "whole.log")
        async with http.get(f"{url}/lmedge/v1/traces", params={"limit": lines}) as reply:
            traces = (await reply.json())["data"]
        began, ended = min(each["created"] for each in traces), dict[str, float]()
        for each in sorted(traces, key=lambda each: each["created"] + each["observations"]["total_s"]):
            ended[each["node"]] = each["created"] + each["observations"]["total_s"] - began
        tokens_s = sum(each["observations"]["response_tokens"] for each in traces) / max(ended.values())
        yield "the batch", {"tokens a second": tokens_s, "of the sum of the nodes": tokens_s / sum(alone.values())}
        yield "lines", dict(Counter(each["node"] for each in traces))
        yield "when each node ended its last, s", dict(ended)

        idle_s = await _first_tokens(http, url, _bodies(chats, seed=2))
        async with _batch(url, _bodies(100 * chats, seed=3), folder / "beside") as process:
            while not (folder / "beside.out").exists() or not (folder / "beside.out").stat().st_size:
                await asyncio.sleep(0.1)
            busy_s = await _first_tokens(http, url, _bodies(chats, seed=2))
            if process.returncode is not None:
                raise BenchmarkError("the batch ended before the chats did")
        for name, times_s in (("idle", idle_s), ("during a batch", busy_s)):
            yield f"a chat's first token, {name}, s", {"median": statistics.median(times_s), "longest": max(times_s)}


async def _alone(http: aiohttp.ClientSession, node: RealNode, bodies: list[dict[str, Any]], for_s: float) -> float:
    """The same lines, with no proxy, and with the next always waiting inside the server so that it never idles."""
    lines, tokens = iter(bodies), 0

    async def ask(body: dict[str, Any]) -> int:
        return int(json.loads((await send_chat(http, node.url, body)).body)["usage"]["completion_tokens"])

    async def one_after_another() -> None:
        nonlocal tokens
        while time.monotonic() < began + for_s and (body := next(lines, None)):
            answered = await ask(body)
            tokens += answered

    await ask(bodies[-1])
    began = time.monotonic()
    await asyncio.gather(one_after_another(), one_after_another())
    return tokens / (time.monotonic() - began)


def _batch(url: str, bodies: list[dict[str, Any]], stem: Path) -> contextlib.AbstractAsyncContextManager[Any]:
    lines = (
        {"custom_id": str(number), "url": "/v1/chat/completions", "body": body} for number, body in enumerate(bodies)
    )
    stem.with_suffix(".jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    command = sys.executable, "-m", "lmedge", "batch", f"{stem}.jsonl", "--output", f"{stem}.out", "--url", url
    return running(command, stem.with_suffix(".log"))


async def _first_tokens(http: aiohttp.ClientSession, url: str, bodies: list[dict[str, Any]]) -> list[float]:
    chance, times_s = random.Random(0), []
    for body in bodies:
        await asyncio.sleep(chance.uniform(0, _CHAT_GAP_S))
        times_s.append((await send_chat(http, url, body | {"stream": True, "max_tokens": 12})).first_s)
    return times_s
