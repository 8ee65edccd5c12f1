"""Puts a simulated node on a loopback port."""

from collections.abc import Iterable
from functools import partial
from typing import Self

from aiohttp import web
from aiohttp.typedefs import Handler

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.standin import listings, v1
from lmedge_lab.standin.access import is_allowed
from lmedge_lab.standin.chat import serve_generation
from lmedge_lab.standin.dialects import Chat, Generate
from lmedge_lab.standin.embedding import serve_embedding
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.wire import RefusalError, json_response

_HOST = "127.0.0.1"
_LARGEST_BODY_BYTES = 2**28
_BACKLOG = 4096


class StandIn(Node):
    """An Ollama server with no model behind it. Port 0 takes a free port, and keeps it across restarts."""

    def __init__(
        self,
        device: Device,
        tags: Iterable[SimulatedTag | str],
        *,
        host: str = _HOST,
        port: int = 0,
        time_scale: float = 1.0,
        exact_timings: bool = False,
    ) -> None:
        super().__init__(device, tags, time_scale, exact_timings)
        self.host, self.port = host, port
        self._http: web.AppRunner | None = None

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}"

    async def start(self) -> None:
        if self._http:
            return
        http = web.AppRunner(_application(self), handler_cancellation=True, access_log=None, shutdown_timeout=1)
        await http.setup()
        try:
            await web.TCPSite(http, self.host, self.port, backlog=_BACKLOG).start()
        except OSError:
            await http.cleanup()
            raise
        self._http, self.port, self.serving = http, http.addresses[0][1], True

    async def stop(self) -> None:
        """Die as a process does: connections are cut and nothing stays loaded."""
        http, self._http, self.serving = self._http, None, False
        if http is None or http.server is None:
            return
        for site in http.sites:
            await site.stop()
        for connection in http.server.connections:
            if connection.transport:
                connection.transport.abort()
        await http.cleanup()
        self.runners.reset()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.stop()


def _application(node: Node) -> web.Application:
    application = web.Application(middlewares=[_refusals], client_max_size=_LARGEST_BODY_BYTES)
    application.add_routes(
        [
            web.get("/", listings.serve_root),
            web.get("/api/version", listings.serve_version),
            web.get("/api/tags", partial(listings.serve_tags, node)),
            web.get("/api/ps", partial(listings.serve_ps, node)),
            web.post("/api/show", partial(listings.serve_show, node)),
            web.post("/api/embed", partial(serve_embedding, node)),
            web.post("/api/chat", partial(serve_generation, node, Chat)),
            web.post("/api/generate", partial(serve_generation, node, Generate)),
            web.post("/v1/chat/completions", partial(serve_generation, node, v1.Completions)),
        ]
    )
    return application


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    if not is_allowed(request):
        return web.Response(status=403)
    try:
        return await handler(request)
    except RefusalError as refusal:
        body = v1.error_body(refusal) if request.path.startswith("/v1/") else {"error": refusal.message}
        return json_response(body, refusal.status, refusal.content_type)
