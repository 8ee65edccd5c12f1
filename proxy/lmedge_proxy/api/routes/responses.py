"""OpenAI's Responses API."""

from functools import partial
from typing import Any

from litestar import HttpMethod, post, route
from litestar.types import Scope

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.guards.access import Caller
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.responses.errors import error_body
from lmedge_proxy.api.responses.recent import OwnResponses
from lmedge_proxy.api.responses.request import read_response
from lmedge_proxy.api.routes.entry import AnyRequest, Work, admit, dry_job, traced, untraced
from lmedge_proxy.dispatch.dry_run import count_tokens
from lmedge_proxy.errors import RequestError, shown

RESPONSES = Dialect("responses", error_body)


def _work(proxy: Proxy, caller: Caller, scope: Scope) -> Work:
    return Work(RESPONSES, partial(read_response, own=_own(proxy, caller)), answer)


responses = traced("/v1/responses", _work)


@post("/v1/responses/input_tokens", status_code=200)
async def input_tokens(request: AnyRequest) -> dict[str, Any]:
    read = partial(read_response, headers=request.headers, own=_own(*admit(request)), default_model="auto")
    proxy, caller, call = await untraced(request, read)
    counted = count_tokens(proxy.dispatcher, dry_job(proxy, caller, call.requests[0]))
    return {"object": "response.input_tokens", **counted}


@route(
    ["/v1/responses/{id:str}", "/v1/responses/{id:str}/cancel", "/v1/responses/{id:str}/input_items"],
    http_method=[HttpMethod.GET, HttpMethod.POST, HttpMethod.DELETE],
)
async def stored_response(request: AnyRequest) -> dict[str, Any]:
    own, name, path = _own(*admit(request)), request.path_params["id"], request.scope["path"]
    if request.method != "DELETE":
        problem = "is not supported: a response is kept only for previous_response_id and item_reference"
    elif own.recent.delete(own.owner, name):
        return {"id": name, "object": "response", "deleted": True}
    else:
        problem = "found no such response"
    raise RequestError(404, "response_not_stored", f"{request.method} {shown(path)} {problem}.")


def _own(proxy: Proxy, caller: Caller) -> OwnResponses:
    return OwnResponses(proxy.recent_responses, caller.name or "", proxy.settings.responses)


ROUTES = (responses, input_tokens, stored_response)
