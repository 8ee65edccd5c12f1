"""Sends a workload to a proxy as streamed chats, and times them as a user would."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import aiohttp
import msgspec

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


class Client:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session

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
            async with self._session.get("/lmedge/v1/traces", params={"limit": 2 * MOST_REQUESTS}) as response:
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
        first_token_at, report, tokens = None, None, None
        async with self._session.post("/v1/chat/completions", json=body) as response:
            if not response.ok:
                raise BenchmarkError(f"a request got {response.status}: {await response.text()}")
            async for line in response.content:
                if not line.startswith(b"data: {"):
                    continue
                chunk = msgspec.json.decode(line.removeprefix(b"data: "))
                if "error" in chunk:
                    raise BenchmarkError(f"a stream failed: {chunk['error']}")
                if first_token_at is None and any(choice["delta"].get("content") for choice in chunk["choices"]):
                    first_token_at = time.monotonic()
                report = chunk.get("lmedge", report)
                tokens = chunk["usage"]["completion_tokens"] if chunk.get("usage") else tokens
        ended_at = time.monotonic()
        if report is None or first_token_at is None:
            raise BenchmarkError("a stream ended without its answer")
        if tokens != (wanted := question.outcomes[report["model"]].tokens):
            raise BenchmarkError(f"an answer had {tokens} tokens, and the workload says {wanted}")
        return Reply(report["id"], report["node"], ended_at - due, first_token_at - due, report["wait_s"])


@asynccontextmanager
async def connected(url: str) -> AsyncIterator[Client]:
    # With a limit on connections, a backlog would wait in the client, out of the router's sight.
    connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(sock_read=_SILENCE_S)
    async with aiohttp.ClientSession(url, connector=connector, timeout=timeout) as session:
        yield Client(session)
