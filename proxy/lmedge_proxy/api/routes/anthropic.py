"""Anthropic's messages. Its model list shares a path with OpenAI's, and is served there."""

from functools import partial
from typing import Any

from litestar import post
from litestar.types import ASGIApp, Scope

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.anthropic.errors import error_body
from lmedge_proxy.api.anthropic.request import read_count, read_message
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.routes.entry import AnyRequest, traced, untraced
from lmedge_proxy.dispatch.dry_run import prompt_size


def is_anthropic(scope: Scope) -> bool:
    """Its clients send their header with every request, also to a path that is not theirs alone or does not exist."""
    on_its_path = f"{scope['path']}/".startswith("/v1/messages/")
    return on_its_path or any(name == b"anthropic-version" for name, _ in scope["headers"])


@post("/v1/messages")
async def messages(request: AnyRequest) -> ASGIApp:
    dialect = Dialect("anthropic", partial(error_body, request_id=request.scope["state"]["request_id"]))
    return traced(request, dialect, read_message, answer)


@post("/v1/messages/count_tokens", status_code=200)
async def count_tokens(request: AnyRequest) -> dict[str, Any]:
    proxy, caller, asked = await untraced(request, partial(read_count, headers=request.headers))
    caller.check(asked.preferences)
    size = prompt_size(proxy.dispatcher, asked, caller.name or "", caller.client)
    return {"input_tokens": size.tokens, "lmedge": {"model": size.model, "estimate": True}}


ROUTES = (messages, count_tokens)
