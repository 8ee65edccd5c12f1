"""Anthropic's messages. Its model list shares a path with OpenAI's, and is served there."""

from functools import partial
from typing import Any

from litestar import post
from litestar.types import Scope

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.anthropic.errors import error_body
from lmedge_proxy.api.anthropic.request import read_count, read_message
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.routes.entry import AnyRequest, Work, dry_job, traced, untraced
from lmedge_proxy.dispatch import dry_run


def is_anthropic(scope: Scope) -> bool:
    """Its clients send their header with every request, also to a path that is not theirs alone or does not exist."""
    on_its_path = f"{scope['path']}/".startswith("/v1/messages/")
    return on_its_path or any(name == b"anthropic-version" for name, _ in scope["headers"])


def dialect(scope: Scope) -> Dialect:
    return Dialect("anthropic", partial(error_body, request_id=scope["state"]["request_id"]))


messages = traced("/v1/messages", lambda _proxy, _caller, scope: Work(dialect(scope), read_message, answer))


@post("/v1/messages/count_tokens", status_code=200)
async def count_tokens(request: AnyRequest) -> dict[str, Any]:
    proxy, caller, asked = await untraced(request, partial(read_count, headers=request.headers))
    return dry_run.count_tokens(proxy.dispatcher, dry_job(proxy, caller, asked))


ROUTES = (messages, count_tokens)
