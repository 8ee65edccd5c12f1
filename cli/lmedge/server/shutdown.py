"""Ends the HTTP server so that each request under way gets its answer or an error, and leaves a trace."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator

import uvicorn

from lmedge_proxy.api.proxy import Proxy

logger = logging.getLogger(__name__)

_STEP_S = 0.05
# Counted in steps, so that thousands of requests that end at once do not use up the time for their errors.
_LAST_WORDS_STEPS = 20


class HttpServer(uvicorn.Server):
    hurried = False  # the operator will not wait for the drain

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's own would raise the signal again once it had drained, before the traces were written."""
        yield


async def drain(proxy: Proxy, http: HttpServer, serve: asyncio.Task[None]) -> None:
    loop, state = asyncio.get_running_loop(), http.server_state
    ends_at = loop.time() + proxy.settings.timeouts.drain_s
    proxy.shutdown.begun = http.should_exit = True
    while not (serve.done() or http.hurried) and loop.time() < ends_at:
        await asyncio.wait([serve], timeout=_STEP_S)
    if state.tasks:
        logger.warning("Ending the requests that outlasted the drain: %d", len(state.tasks))
    proxy.shutdown.cut_off()
    for _ in range(_LAST_WORDS_STEPS):
        await asyncio.wait([serve], timeout=_STEP_S)
    # What is left is a client that neither reads nor finishes sending.
    http.force_exit = True
    for connection in list(state.connections):
        connection.transport.abort()
    while unfinished := [task for task in state.tasks if not task.done()]:
        _, stuck = await asyncio.wait(unfinished, timeout=_STEP_S * _LAST_WORDS_STEPS)
        for task in stuck:
            task.cancel()
    await serve
