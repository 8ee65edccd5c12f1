"""The race's traffic: streamed chats of three turns that begin at random. Every contestant meets the same."""

import asyncio
import itertools
import random
import time
from collections.abc import Sequence
from typing import NamedTuple

import aiohttp

from lmedge_lab.benchmarks.client import send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.simulation.generated import prompts_by_sort

TURNS = 3
_THINK_S = 2.0
# Every request has the same limit, so it tells a router nothing of which answers are short.
_MOST_TOKENS = 40
_FOLLOW_UPS = ("Why?", "Tell me more.", "Is that true? Say yes or no.", "Give one example.", "Thanks!", "Sum that up.")


class Chat(NamedTuple):
    start_s: float
    prompts: tuple[str, ...]
    think_s: tuple[float, ...]  # before each turn
    model: str | None = None  # None leaves it to the endpoint


def make_chats(count: int, requests_s: float, seed: str) -> list[Chat]:
    """The gaps are scaled so that the last chat begins on time. A short run then has the load that it is said to."""
    chance, (_, requests, small_talk) = random.Random(seed), prompts_by_sort(1)
    starts = list(itertools.accumulate(chance.expovariate(1) for _ in range(count)))
    return [
        Chat(
            start * count * TURNS / requests_s / starts[-1],
            (chance.choice(chance.choice((requests, small_talk))), *chance.sample(_FOLLOW_UPS, TURNS - 1)),
            (0.0, *(chance.expovariate(1 / _THINK_S) for _ in range(TURNS - 1))),
        )
        for start in starts
    ]


async def play(http: aiohttp.ClientSession, endpoint: Endpoint, chats: Sequence[Chat]) -> list[list[float]]:
    """The response time of each turn of each chat."""
    origin = time.monotonic() - chats[0].start_s
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(converse(http, endpoint, chat, origin + chat.start_s)) for chat in chats]
    return [task.result() for task in tasks]


async def converse(http: aiohttp.ClientSession, endpoint: Endpoint, chat: Chat, due: float) -> list[float]:
    messages, times_s = [], []
    for prompt, think_s in zip(chat.prompts, chat.think_s, strict=True):
        await asyncio.sleep((due := due + think_s) - time.monotonic())
        messages.append({"role": "user", "content": prompt})
        body = {"model": chat.model or endpoint.model, "messages": messages, "stream": True, "temperature": 0}
        reply = await send_chat(http, endpoint.url, body | {"max_tokens": _MOST_TOKENS}, endpoint.key, due)
        if (text := reply.text(("stop", "length"))) is None:
            raise BenchmarkError(f"{endpoint.name} answered {reply.status}, with {reply.body[-300:]!r}")
        messages.append({"role": "assistant", "content": text})
        times_s.append(reply.total_s)
        due += reply.total_s
    return times_s
