"""The profiler's requests to the proxy."""

import asyncio
from typing import Any, NamedTuple, TypeVar

import httpx
import msgspec
from msgspec import Struct

from lmedge_proxy.registry.trace import Observations
from lmedge_proxy.status import Status

_Reply = TypeVar("_Reply")

_BRIEF = httpx.Timeout(30)
# The proxy itself ends a request that waits too long, or whose node falls silent.
_PATIENT = httpx.Timeout(30, read=None)
_TRACE_DELAYS_S = (0.02, 0.2, 1.0)


class ProxyError(Exception):
    """`status` is 0 when no usable reply came."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


class Reply(NamedTuple):
    id: str
    text: str
    reasoning: str
    cut_off: bool


class _Message(Struct):
    content: str | None = None
    reasoning: str = ""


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


class ProxyClient:
    def __init__(self, http: httpx.AsyncClient, url: str, headers: dict[bytes, bytes]) -> None:
        self._http, self._url, self._headers = http, url, headers

    async def status(self) -> Status:
        return await self._ask("/lmedge/v1/status", Status)

    async def chat(self, node: str, tag: str, prompt: str, max_tokens: int, *, may_think: bool = True) -> Reply:
        """Sampling is left to the Modelfile, as it is for a client that sets none."""
        body = {
            "model": tag,
            "messages": [{"role": "user", "content": prompt}],
            "max_tokens": max_tokens,
            "lmedge": {"node": node, "priority": "background", "profiling": True},
        } | ({} if may_think else {"reasoning_effort": "none"})
        completion = await self._ask("/v1/chat/completions", _Completion, body, _PATIENT)
        (choice,) = completion.choices
        cut_off = choice.finish_reason == "length"
        return Reply(completion.id, choice.message.content or "", choice.message.reasoning, cut_off)

    async def label(self, reply: Reply, correct: bool) -> None:
        await self._ask_of_trace("/lmedge/v1/feedback", object, {"id": reply.id, "correct": correct})

    async def timings(self, reply: Reply) -> tuple[Observations, bool]:
        """What was observed, and whether the tag had to load."""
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
