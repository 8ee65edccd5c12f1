"""The ASGI application. Every reply has a request id and its CORS headers, and every error has its route's shape."""

import logging
from collections.abc import Awaitable
from http import HTTPStatus

from litestar import Litestar, Response
from litestar.datastructures import State
from litestar.exceptions import HTTPException
from litestar.response.base import ASGIResponse
from litestar.types import ASGIApp, Message, Receive, Scope, Send

from lmedge_proxy.api.connection import ClientLeft, Outlet
from lmedge_proxy.api.dialect import error_headers
from lmedge_proxy.api.guards.access import offers_key
from lmedge_proxy.api.guards.guessing import WrongKeys, wait_unless_left
from lmedge_proxy.api.guards.origins import Visit
from lmedge_proxy.api.guards.redaction import public_error
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.routes.anthropic import is_anthropic
from lmedge_proxy.api.routes.entry import AnyRequest
from lmedge_proxy.api.routes.shortcut import shortcut
from lmedge_proxy.api.routes.table import ROUTES, error_body, no_such_route
from lmedge_proxy.dispatch.tracing import new_request_id
from lmedge_proxy.errors import RequestError, internal, shown
from lmedge_proxy.registry.store import RegistryError
from lmedge_proxy.request_log import log_refusal

logger = logging.getLogger(__name__)


def create_app(proxy: Proxy) -> ASGIApp:
    routed = Litestar(
        ROUTES,
        state=State({"proxy": proxy}),
        exception_handlers={Exception: _error_response},
        openapi_config=None,
        # Litestar's own configuration would put the root logger at INFO, for every library.
        logging_config=None,
    )
    wrong_keys = WrongKeys()

    def with_headers(scope: Scope, receive: Receive, outlet: Outlet) -> Send:
        def send_with_headers(message: Message) -> Awaitable[None]:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *outlet.headers]
                if message["status"] == HTTPStatus.UNAUTHORIZED and offers_key(_headers(scope)):
                    return send_in_turn(message)
            return outlet.send(message)

        async def send_in_turn(refusal: Message) -> None:
            if wait_s := wrong_keys.count(client[0] if (client := scope["client"]) else ""):
                outlet.socket.mark_expendable()
                await wait_unless_left(wait_s, receive)
            await outlet.send(refusal)

        return send_with_headers

    # This is no coroutine, so that nothing of its own is kept while a request waits.
    def app(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        state, headers = scope["state"], _headers(scope)
        request_id = state["request_id"] = new_request_id()
        visit = Visit(proxy.settings, headers, scope.get("server"))
        added = [(b"x-request-id", request_id.encode()), *map(_encoded, visit.cors_headers().items())]
        if is_anthropic(scope):
            added.append((b"request-id", request_id.encode()))
        # A stream is written straight to the server, since Litestar's wrappers and ours would run for every chunk.
        outlet = state["outlet"] = Outlet(send, added, state["socket"])

        preflight = scope.get("method") == "OPTIONS" and visit.asks_leave
        respond: ASGIApp = routed
        if error := visit.refusal(preflight):
            _note_refusal(proxy, request_id, error)
            body = error_body(scope, error)
            respond = ASGIResponse(body=body, status_code=error.status, media_type="application/json")
        elif preflight:
            respond = ASGIResponse(status_code=204, headers=visit.preflight_headers())
        elif serving := shortcut(proxy, headers, scope, receive):
            return serving
        return respond(scope, receive, with_headers(scope, receive, outlet))

    return app


def _headers(scope: Scope) -> dict[str, str]:
    """By their names in lower case. Of a header that is repeated the first counts, as it does for Litestar."""
    return {name.decode("latin-1"): value.decode("latin-1") for name, value in reversed(list(scope["headers"]))}


def _encoded(header: tuple[str, str]) -> tuple[bytes, bytes]:
    return header[0].encode(), header[1].encode()


def refusal_on_the_wire(proxy: Proxy, scope: Scope, error: RequestError) -> bytes:
    """The whole HTTP reply to a request that cannot be read far enough to be routed."""
    request_id = scope["state"]["request_id"] = new_request_id()
    _note_refusal(proxy, request_id, error)
    body = error_body(scope, error)
    head = (
        f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}\r\nx-request-id: {request_id}\r\n"
        f"content-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close\r\n\r\n"
    )
    return head.encode() + body


def _error_response(request: AnyRequest, raised: Exception) -> Response[bytes]:
    if isinstance(raised, RequestError):
        error = raised
    elif isinstance(raised, ClientLeft):
        error = RequestError(400, "invalid_request", "The request's body did not arrive whole.")
    elif isinstance(raised, RegistryError):
        error = RequestError(503, "registry_unavailable", str(raised))
    elif isinstance(raised, HTTPException) and raised.status_code == 405:
        allowed = (raised.headers or {}).get("allow", "another method")
        error = RequestError(
            405, "unknown_route", f"{shown(request.scope['path'])} takes {allowed}, not {request.method}."
        )
    elif isinstance(raised, HTTPException) and raised.status_code == 404:
        error = no_such_route(request.method, request.scope["path"])
    elif isinstance(raised, HTTPException) and raised.status_code < 500:
        error = RequestError(raised.status_code, "invalid_request", raised.detail)
    else:
        logger.error("A request failed", exc_info=raised)
        error = internal()
    _note_refusal(request.app.state.proxy, request.state.request_id, error)
    body = error_body(request.scope, error if request.state.get("admin") else public_error(error))
    return Response(body, status_code=error.status, headers=error_headers(error), media_type="application/json")


def _note_refusal(proxy: Proxy, request_id: str, error: RequestError) -> None:
    # A readiness probe asks every few seconds, so its 503 is neither counted nor logged.
    if error.code != "not_ready":
        proxy.metrics.count_rejection(error.code)
        log_refusal(request_id, error)
