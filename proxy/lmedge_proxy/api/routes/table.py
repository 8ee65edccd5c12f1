"""All the routes, and the shape that an error takes on each."""

import msgspec
from litestar.types import Scope

from lmedge_proxy.api.routes import (
    anthropic,
    embeddings,
    keys,
    lmedge,
    nodes,
    ollama,
    openai,
    report,
    responses,
    ui,
    usage,
)
from lmedge_proxy.errors import RequestError, shown

ROUTES = (
    *openai.ROUTES,
    *responses.ROUTES,
    *anthropic.ROUTES,
    *ollama.ROUTES,
    *embeddings.ROUTES,
    *lmedge.ROUTES,
    *nodes.ROUTES,
    *keys.ROUTES,
    *usage.ROUTES,
    *report.ROUTES,
    *ui.ROUTES,
)

# Clients add these to their base URL, so a path that ends in one and has no route shows a wrong base URL.
_ENDINGS = tuple(
    path.removeprefix("/v1") for route in ROUTES for path in route.paths if path.startswith(("/v1/", "/api/"))
)
# OpenAI has routes under these that end as ours do, such as /v1/threads/ID/messages.
_WITH_LIKE_ENDINGS = ("/v1/threads/", "/v1/engines/", "/v1/chat/completions/", "/v1/organization/")


def no_such_route(method: str, path: str) -> RequestError:
    if path.endswith(_ENDINGS) and not path.startswith(_WITH_LIKE_ENDINGS):
        hint = "An OpenAI client's base URL ends in /v1, as in /v1/chat/completions. Anthropic's and Ollama's do not."
        return RequestError(404, "unknown_route", f"There is no route {method} {shown(path)}. {hint}")
    served = "It serves chats, completions, responses, messages, embeddings and the list of models."
    return RequestError(404, "unknown_route", f"LMEdge does not support {method} {shown(path)}. {served}")


def error_body(scope: Scope, error: RequestError) -> bytes:
    if scope["path"].startswith("/api/"):
        return msgspec.json.encode(ollama.OLLAMA.error_body(error))
    dialect = anthropic.dialect(scope) if anthropic.is_anthropic(scope) else openai.OPENAI
    return msgspec.json.encode(dialect.error_body(error))
