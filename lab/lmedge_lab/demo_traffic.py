"""The made-up users of `lmedge demo`: a trickle, and now and then a burst that makes a queue."""

import asyncio
import contextlib
import random

import aiohttp

from lmedge_lab.simulation.generated import prompts_by_sort

_GAP_S, _BURST_EVERY, _BURST = 1.0, 15, 10
_MOST_UNDER_WAY = 16
_MODELS = {"auto": 6, "auto:fast": 3, "auto:best": 1, "auto/llama3.2": 2, "llama3.2:1b": 1}


async def drive_traffic(url: str) -> None:
    rng, sorts = random.Random(0), prompts_by_sort(100)
    under_way = asyncio.Semaphore(_MOST_UNDER_WAY)

    async def ask(session: aiohttp.ClientSession) -> None:
        body = {
            "model": rng.choices(list(_MODELS), list(_MODELS.values()))[0],
            "messages": [{"role": "user", "content": rng.choice(rng.choices(sorts, (3, 5, 2))[0])}],
            "user": f"simulated-{rng.randrange(4)}",
            "stream": True,
        }
        try:
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with session.post("/v1/chat/completions", json=body) as reply:
                    await reply.read()
        finally:
            under_way.release()

    async with aiohttp.ClientSession(url) as session, asyncio.TaskGroup() as users:
        while True:
            for count in (_BURST, *[1] * _BURST_EVERY):
                for _ in range(count):
                    await under_way.acquire()
                    users.create_task(ask(session))
                await asyncio.sleep(rng.expovariate(1 / _GAP_S))
