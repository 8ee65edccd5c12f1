"""Anthropic's messages. Its model list shares a path with OpenAI's, and is served there."""

from functools import partial
from typing import Any

from litestar import post
from litestar.types import ASGIApp, Scope
from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.anthropic.errors import error_body
from lmedge_proxy.api.anthropic.request import read_count, read_message
from lmedge_proxy.api.dialect import Call, Dialect
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.guards.access import Caller
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.routes.entry import AnyRequest, traced, untraced
from lmedge_proxy.dispatch.foresight import has_candidate, prompt_size


def is_anthropic(scope: Scope) -> bool:
    """Its clients send their header with every request, also to a path that is not theirs alone or does not exist."""
    on_its_path = f"{scope['path']}/".startswith("/v1/messages/")
    return on_its_path or any(name == b"anthropic-version" for name, _ in scope["headers"])


@post("/v1/messages")
async def messages(request: AnyRequest) -> ASGIApp:
    dialect = Dialect("anthropic", partial(error_body, request_id=request.scope["state"]["request_id"]))
    return traced(request, dialect, read_message, _answer)


@post("/v1/messages/count_tokens", status_code=200)
async def count_tokens(request: AnyRequest) -> dict[str, Any]:
    proxy, caller, asked = await untraced(request, partial(read_count, headers=request.headers))
    caller.check(asked.preferences)
    size = prompt_size(proxy.dispatcher, _thinking_if_able(proxy, caller, asked), caller.name or "", caller.client)
    return {"input_tokens": size.tokens, "lmedge": {"model": size.model, "estimate": True}}


async def _answer(exchange: Exchange, call: Call) -> None:
    request = _thinking_if_able(exchange.proxy, exchange.caller, call.requests[0])
    await answer(exchange, call._replace(requests=(request,)))


def _thinking_if_able(proxy: Proxy, caller: Caller, request: ChatRequest) -> ChatRequest:
    """Agents enable thinking whatever the model, so it narrows the choice of tags but is never a reason to refuse."""
    if request.must_think and not has_candidate(proxy.dispatcher, request, caller.name or "", caller.client):
        return replace(request, must_think=False)
    return request


ROUTES = (messages, count_tokens)
