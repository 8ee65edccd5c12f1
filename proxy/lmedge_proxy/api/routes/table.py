"""All the routes, and the shape that an error takes on each."""

import msgspec
from litestar.types import Scope

from lmedge_proxy.api.routes import anthropic, embeddings, lmedge, ollama, openai, responses, ui
from lmedge_proxy.errors import RequestError

ROUTES = (
    *openai.ROUTES,
    *responses.ROUTES,
    *anthropic.ROUTES,
    *ollama.ROUTES,
    *embeddings.ROUTES,
    *lmedge.ROUTES,
    *ui.ROUTES,
)


def error_body(scope: Scope, error: RequestError) -> bytes:
    if scope["path"].startswith("/api/"):
        return msgspec.json.encode(ollama.OLLAMA.error_body(error))
    dialect = anthropic.dialect(scope) if anthropic.is_anthropic(scope) else openai.OPENAI
    return msgspec.json.encode(dialect.error_body(error))
