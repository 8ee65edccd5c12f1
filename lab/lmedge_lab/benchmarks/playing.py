"""Sends a workload to a proxy as streamed chats, and times them as a user would."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import aiohttp
import msgspec

from lmedge_lab.benchmarks.client import open_session, send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.simulation.outcomes import Question
from lmedge_lab.simulation.workload import Conversation, Pinned
from lmedge_proxy.registry.trace import Trace

MOST_REQUESTS = 5_000
# Longer than the proxy lets a request wait, so that only a hang meets it.
_SILENCE_S = 900.0
_TRACE_TRIES, _TRACE_PAUSE_S = 50, 0.1


class Reply(NamedTuple):
    """Times count from when the request was due, so a client that is late does not flatter the proxy."""

    id: str
    node: str
    response_s: float
    first_token_s: float
    wait_s: float


class _Traces(msgspec.Struct):
    data: list[Trace]


class Player:
    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._session, self._url = session, url

    async def warm_up(self, requests: Sequence[Pinned]) -> None:
        for node, tag, question in requests:
            await self._ask(tag, question, time.monotonic(), user="warm-up", node=node, profiling=True)

    async def play(self, model: str, conversations: Sequence[Conversation]) -> list[Reply]:
        """The first turn of each, at its time, however many are still unanswered."""
        origin, tasks = time.monotonic(), []
        async with asyncio.TaskGroup() as group:
            for conversation in conversations:
                due, question = origin + conversation.start_s, conversation.turns[0].question
                await asyncio.sleep(due - time.monotonic())
                tasks.append(group.create_task(self._ask(model, question, due, user=conversation.owner)))
        return [task.result() for task in tasks]

    async def traces(self, replies: Sequence[Reply]) -> list[Trace]:
        """The proxy records a trace just after its reply's last byte, so the last may take a moment."""
        for _ in range(_TRACE_TRIES):
            async with self._session.get(
                f"{self._url}/lmedge/v1/traces", params={"limit": 2 * MOST_REQUESTS}
            ) as response:
                by_id = {trace.id: trace for trace in msgspec.json.decode(await response.read(), type=_Traces).data}
            if all(reply.id in by_id for reply in replies):
                return [by_id[reply.id] for reply in replies]
            await asyncio.sleep(_TRACE_PAUSE_S)
        raise BenchmarkError("an answered request left no trace")

    async def _ask(self, model: str, question: Question, due: float, **preferences: object) -> Reply:
        body = {
            "model": model,
            "messages": [{"role": "user", "content": question.text}],
            "stream": True,
            "stream_options": {"include_usage": True},
            "lmedge": preferences,
        }
        reply = await send_chat(self._session, self._url, body, due=due)
        if not reply.text(("stop", "length")):
            raise BenchmarkError(f"a request got {reply.status}, and no whole answer: {reply.body[-400:]!r}")
        chunks = reply.chunks()
        [report] = [chunk["lmedge"] for chunk in chunks if "lmedge" in chunk][-1:]
        tokens = chunks[-1]["usage"]["completion_tokens"]
        if tokens != (wanted := question.outcomes[report["model"]].tokens):
            raise BenchmarkError(f"an answer had {tokens} tokens, and the workload says {wanted}")
        return Reply(report["id"], report["node"], reply.total_s, reply.first_s, report["wait_s"])


@asynccontextmanager
async def connected(url: str) -> AsyncIterator[Player]:
    async with open_session(_SILENCE_S) as session:
        yield Player(session, url)
