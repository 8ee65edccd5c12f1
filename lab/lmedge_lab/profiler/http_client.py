"""The profiler's requests to a running proxy, over HTTP."""

import asyncio
from collections.abc import Sequence
from typing import Any, TypeVar

import httpx
import msgspec
from msgspec import Struct

from lmedge_lab.profiler.client import ProxyError, Reply
from lmedge_predictors.request import Tool, ToolCall
from lmedge_proxy.registry.trace import Observations
from lmedge_proxy.status import Status

_Reply = TypeVar("_Reply")

_BRIEF = httpx.Timeout(30)
# The proxy itself ends a request that waits too long, or whose node falls silent.
_PATIENT = httpx.Timeout(30, read=None)
_TRACE_DELAYS_S = (0.02, 0.2, 1.0)


class _Function(Struct):
    name: str
    arguments: str


class _Call(Struct):
    id: str
    function: _Function


class _Message(Struct):
    content: str | None = None
    reasoning: str = ""
    tool_calls: tuple[_Call, ...] = ()


class _Choice(Struct):
    message: _Message
    finish_reason: str


class _Completion(Struct):
    id: str
    choices: tuple[_Choice]


class _Placement(Struct):
    cold: bool


class _Trace(Struct):
    observations: Observations
    placement: _Placement


class _Problem(Struct):
    message: str
    code: str | None = None


class _Refusal(Struct):
    error: _Problem


class HttpClient:
    def __init__(self, http: httpx.AsyncClient, url: str, headers: dict[bytes, bytes]) -> None:
        self._http, self._url, self._headers = http, url, headers

    async def status(self) -> Status:
        return await self._ask("/lmedge/v1/status", Status)

    async def chat(
        self, node: str, tag: str, prompt: str, max_tokens: int, *, tools: Sequence[Tool] = (), may_think: bool = True
    ) -> Reply:
        body = {
            "model": tag,
            "messages": [{"role": "user", "content": prompt}],
            "max_tokens": max_tokens,
            "lmedge": {"node": node, "priority": "background", "profiling": True},
        }
        if tools:
            body["tools"] = [{"type": "function", "function": msgspec.to_builtins(tool)} for tool in tools]
        if not may_think:
            body["reasoning_effort"] = "none"
        completion = await self._ask("/v1/chat/completions", _Completion, body, _PATIENT)
        (choice,) = completion.choices
        message, cut_off = choice.message, choice.finish_reason == "length"
        calls = tuple(
            ToolCall(call.id, call.function.name, msgspec.json.decode(call.function.arguments))
            for call in message.tool_calls
        )
        return Reply(completion.id, message.content or "", message.reasoning, cut_off, calls)

    async def label(self, reply: Reply, correct: bool, run: str) -> None:
        await self._ask_of_trace("/lmedge/v1/feedback", object, {"id": reply.id, "correct": correct, "run": run})

    async def timings(self, reply: Reply) -> tuple[Observations, bool]:
        trace = await self._ask_of_trace(f"/lmedge/v1/traces/{reply.id}", _Trace)
        return trace.observations, trace.placement.cold

    async def _ask_of_trace(self, path: str, reply: type[_Reply], body: Any = None) -> _Reply:
        """A trace is recorded just after its reply is sent."""
        for delay_s in _TRACE_DELAYS_S:
            try:
                return await self._ask(path, reply, body)
            except ProxyError as error:
                if error.code != "trace_not_found":
                    raise
            await asyncio.sleep(delay_s)
        return await self._ask(path, reply, body)

    async def _ask(self, path: str, reply: type[_Reply], body: Any = None, timeout: httpx.Timeout = _BRIEF) -> _Reply:
        method = "GET" if body is None else "POST"
        try:
            response = await self._http.request(
                method, self._url + path, json=body, headers=self._headers, timeout=timeout
            )
            if response.status_code == 200:
                return msgspec.json.decode(response.content, type=reply)
            problem = msgspec.json.decode(response.content, type=_Refusal).error
        except httpx.HTTPError:
            raise ProxyError(0, "", "LMEdge does not answer.") from None
        except msgspec.DecodeError:
            raise ProxyError(0, "", f"{path} answered {response.status_code}, and not as LMEdge does.") from None
        raise ProxyError(response.status_code, problem.code or "", problem.message)
