"""OpenAI's Responses API, without its stored state."""

from functools import partial
from typing import Any

from litestar import HttpMethod, post, route
from litestar.types import ASGIApp

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.responses.errors import STATELESS, error_body
from lmedge_proxy.api.responses.request import read_response
from lmedge_proxy.api.routes.entry import AnyRequest, admit, traced, untraced
from lmedge_proxy.dispatch.foresight import prompt_size
from lmedge_proxy.errors import RequestError, shown

RESPONSES = Dialect("responses", error_body)


@post("/v1/responses")
async def responses(request: AnyRequest) -> ASGIApp:
    return traced(request, RESPONSES, read_response, answer)


@post("/v1/responses/input_tokens", status_code=200)
async def input_tokens(request: AnyRequest) -> dict[str, Any]:
    proxy, caller, call = await untraced(request, partial(read_response, headers=request.headers, default_model="auto"))
    caller.check(call.requests[0].preferences)
    size = prompt_size(proxy.dispatcher, call.requests[0], caller.name or "", caller.client)
    report = {"model": size.model, "estimate": True}
    return {"object": "response.input_tokens", "input_tokens": size.tokens, "lmedge": report}


@route(
    ["/v1/responses/{id:str}", "/v1/responses/{id:str}/cancel", "/v1/responses/{id:str}/input_items"],
    http_method=[HttpMethod.GET, HttpMethod.POST, HttpMethod.DELETE],
)
async def stored_response(request: AnyRequest) -> None:
    admit(request)
    message = f"{request.method} {shown(request.scope['path'])} is not supported. {STATELESS}"
    raise RequestError(404, "response_not_stored", message)


ROUTES = (responses, input_tokens, stored_response)
