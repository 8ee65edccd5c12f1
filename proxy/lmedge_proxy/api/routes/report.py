"""The route that says whether LMEdge helps, and what to change."""

import contextlib

from litestar import get
from litestar.types import ASGIApp, Receive, Scope, Send

from lmedge_proxy.api.bodies.decoding import convert
from lmedge_proxy.api.connection import ClientLeft, Connection
from lmedge_proxy.api.proxy import ReportFormat
from lmedge_proxy.api.routes.entry import AnyRequest, admit
from lmedge_proxy.api.routes.usage import Period
from lmedge_proxy.registry.store import TraceStore

_HEADERS = {
    "json": {"content-type": "application/json"},
    "html": {
        "content-type": "text/html; charset=utf-8",
        "content-security-policy": "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    },
}


class _Query(Period):
    format: ReportFormat = "json"


@get("/lmedge/v1/report")
async def report(request: AnyRequest) -> ASGIApp:
    proxy, caller = admit(request)
    caller.require_admin("read the report")
    asked = convert(dict(request.query_params), _Query, "")
    since, until = asked.moments()
    await proxy.peers.catch_up()
    # A read first writes the traces that wait, so the report has them all.
    await proxy.recorder.read(TraceStore.last_seq)

    async def serve(scope: Scope, receive: Receive, _: Send) -> None:
        connection = Connection(receive, scope["state"]["outlet"])

        async def respond() -> None:
            made = await proxy.make_report(proxy.settings, since, until, asked.format)
            await connection.send_json(200, made, _HEADERS[asked.format])

        with contextlib.suppress(ClientLeft):
            async with proxy.shutdown.guarded():
                await connection.while_connected(respond())

    return serve


ROUTES = (report,)
