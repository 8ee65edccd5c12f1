"""How a route finds the proxy and its caller, and hands a request over."""

from collections.abc import Callable, Coroutine, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

from litestar import Request, post
from litestar.handlers import HTTPRouteHandler
from litestar.types import ASGIApp, Receive, Scope, Send

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.connection import Connection
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.guards.access import Caller, identify
from lmedge_proxy.api.preferences import settled
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.lifecycle.job import Job

AnyRequest = Request[Any, Any, Any]
_Read = TypeVar("_Read")


class Work(NamedTuple):
    """How a request that asks a node for work is read and answered. `respond` is given what `read` returns."""

    dialect: Dialect
    read: Callable[[bytes, Mapping[str, str]], Any]
    respond: Callable[[Exchange, Any], Coroutine[Any, Any, None]]


WorkFor = Callable[[Proxy, Caller, Scope], Work]


def admit(request: AnyRequest) -> tuple[Proxy, Caller]:
    proxy: Proxy = request.app.state.proxy
    # A route may need its caller before it hands the request over.
    if "caller" not in request.state:
        caller = identify(proxy.settings.keys, request.headers, request.client.host if request.client else "")
        request.state.caller, request.state.admin = caller, caller.admin
    return proxy, request.state.caller


def traced(path: str, work: Work | WorkFor) -> HTTPRouteHandler:
    """The route for a POST that asks a node for work. `api/routes/shortcut.py` finds `work_for` in its options."""
    work_for: WorkFor = (lambda *_: work) if isinstance(work, Work) else work

    @post(path, opt={"work_for": work_for})
    async def route(request: AnyRequest) -> ASGIApp:
        proxy, caller = admit(request)

        async def serve(scope: Scope, receive: Receive, send: Send) -> None:
            await served(proxy, caller, work_for, request.headers, scope, receive)

        return serve

    return route


def served(
    proxy: Proxy, caller: Caller, work_for: WorkFor, headers: Mapping[str, str], scope: Scope, receive: Receive
) -> Coroutine[Any, Any, None]:
    state, (dialect, read, respond) = scope["state"], work_for(proxy, caller, scope)
    # The outlet leads back to the scope, so leaving it there would make a cycle for the garbage collector.
    connection = Connection(receive, state.pop("outlet"))
    return Exchange(proxy, connection, headers, caller, state["request_id"], dialect).serve(read, respond)


async def untraced(
    request: AnyRequest, read: Callable[[bytes], _Read], *, is_free_for_admins: bool = False
) -> tuple[Proxy, Caller, _Read]:
    """For a body that the proxy answers by itself, at once. Unless it is free, it counts against the key's limits."""
    proxy, caller = admit(request)
    async with (
        nullcontext() if is_free_for_admins and caller.admin else proxy.quotas.admitted(caller.name, proxy.settings),
        proxy.intake.taken(request.receive, request.headers, proxy.settings, read) as given,
    ):
        return proxy, caller, given


def dry_job(proxy: Proxy, caller: Caller, request: ChatRequest, name: str = "count") -> Job:
    request = settled(request, caller, proxy.dispatcher.cluster.names)
    return Job(name, caller.name or "", proxy.dispatcher.scheduler.buffer.now(), request, caller.client)
