"""Ollama's own API, with the cluster as one server."""

from typing import Any

from litestar import MediaType, Response, post, route
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.dialect import Call, Dialect
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.ollama.models import loaded_list, tag_list
from lmedge_proxy.api.ollama.replies import error_body
from lmedge_proxy.api.ollama.requests import Unload, read_chat, read_generate, read_named
from lmedge_proxy.api.ollama.showing import show
from lmedge_proxy.api.ollama.unloading import unload
from lmedge_proxy.api.pulling import OLLAMAS_LINES, pull_and_report
from lmedge_proxy.api.routes.entry import AnyRequest, Work, admit, traced, untraced
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.refusals import drained_holder

# Its clients parse every line, even a blank one, so there can be no heartbeat.
OLLAMA = Dialect("ollama", error_body, "application/x-ndjson", heartbeat=None)
# The release whose API this is, whatever the nodes run. Clients choose their features by it.
_VERSION = "0.33.0"
_MANAGING = ["/api/push", "/api/create", "/api/copy", "/api/delete", "/api/blobs/{digest:str}"]


@route("/", http_method=["GET", "HEAD"], media_type=MediaType.TEXT)
async def root(request: AnyRequest) -> Response[str]:
    if "text/html" in request.headers.get("accept", ""):
        return Response("", status_code=307, headers={"location": "ui/"})
    return Response("Ollama is running")


@route("/api/version", http_method=["GET", "HEAD"])
async def version(request: AnyRequest) -> dict[str, str]:
    admit(request)
    return {"version": _VERSION}


async def _respond(exchange: Exchange, asked: Call | Unload) -> None:
    await (unload(exchange, asked) if isinstance(asked, Unload) else answer(exchange, asked))


@route("/api/tags", http_method=["GET", "HEAD"])
async def tags(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    return tag_list(proxy.models_for(caller), proxy.dispatcher.discovery.healthy_backends())


@route("/api/ps", http_method=["GET", "HEAD"])
async def ps(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    await proxy.dispatcher.discovery.refreshed(proxy.dispatcher.cluster.nodes.values())
    return loaded_list(proxy.models_for(caller), proxy.dispatcher.discovery.healthy_backends())


@post("/api/show", status_code=200)
async def show_model(request: AnyRequest) -> Response[bytes]:
    proxy, caller, named = await untraced(request, read_named)
    description = await show(proxy.models_for(caller), proxy.dispatcher.discovery, named.model, named.verbose)
    return Response(description, media_type=MediaType.JSON)


@post("/api/pull", status_code=200)
async def pull(request: AnyRequest) -> ASGIApp:
    """Libraries pull a model before their first chat, so a name that already works is reported as pulled."""
    proxy, caller, named = await untraced(request, read_named)
    if proxy.models_for(caller).select(named.model) or drained_holder(named.model, proxy.dispatcher.cluster):
        media_type = OLLAMA.stream_type if named.stream else MediaType.JSON
        return ASGIResponse(body=b'{"status":"success"}\n', media_type=media_type)
    caller.require_admin("pull a model")
    return pull_and_report(proxy, named.model, (), named.insecure, named.stream, OLLAMAS_LINES)


@route(_MANAGING, http_method=["POST", "DELETE", "HEAD"])
async def manage(request: AnyRequest) -> None:
    admit(request)
    message = (
        "This is LMEdge, which routes requests and does not push, create, copy or delete models. "
        "Do that on a node itself, as with `OLLAMA_HOST=NODE ollama rm MODEL`. LMEdge sees the change by itself."
    )
    raise RequestError(403, "unsupported_route", message)


chat = traced("/api/chat", Work(OLLAMA, read_chat, _respond))
generate = traced("/api/generate", Work(OLLAMA, read_generate, _respond))

ROUTES = (root, version, chat, generate, tags, ps, show_model, pull, manage)
