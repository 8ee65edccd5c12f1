"""All the routes, and the shape that an error takes on each."""

from litestar.types import Scope

from lmedge_proxy.api.anthropic import errors as anthropic_errors
from lmedge_proxy.api.ollama import errors as ollama_errors
from lmedge_proxy.api.openai import errors as openai_errors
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
        return ollama_errors.error_body(error)
    if anthropic.is_anthropic(scope):
        return anthropic_errors.error_body(error, scope["state"]["request_id"])
    return openai_errors.error_body(error)
