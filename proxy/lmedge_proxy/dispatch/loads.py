"""Lets a load outlive its caller.

Hanging up on Ollama kills the load that the request began. A client whose timeout is shorter than the load would
begin it again with each retry, and never get an answer. So the request stays on its node, and keeps its slot, until
the model has loaded. It is hung up on then, so that no answer is written for nobody.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.ollama.chat_body import expires_at_once
from lmedge_proxy.backends.ollama.versions import lists_while_loading
from lmedge_proxy.dispatch.lane import Lane
from lmedge_proxy.errors import RequestError
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement

logger = logging.getLogger(__name__)

# In place of a `keep_alive` of 0, under which the model would be gone again before the retry reached it.
KEPT_FOR_RETRY_S = 60.0
_LOOK_S = 0.25

_Result = TypeVar("_Result")


def load_only(request: ChatRequest) -> ChatRequest:
    """The request keeps its own options, since any others would have the node load the model again."""
    keep_alive = KEPT_FOR_RETRY_S if expires_at_once(request) else request.keep_alive
    return replace(request, load_only=True, keep_alive=keep_alive)


@dataclass
class Load:
    lane: Lane
    discovery: Discovery
    node: Node
    placement: Placement
    is_listed: Callable[[], bool]  # as loaded, by the node's latest poll
    ask: Callable[[], Awaitable[object]]  # for the load alone, which the node answers once it is over
    expires_at_once: bool
    is_over: bool = False
    is_abandoned: bool = False

    async def outliving(self, request: Coroutine[Any, Any, _Result]) -> _Result:
        """Runs the request, whose own time limits bound the load. Cancelling this returns at once."""
        running = asyncio.create_task(request)
        try:
            await asyncio.wait([running])
            return running.result()
        except asyncio.CancelledError:
            self.is_abandoned = True
            if self.is_over:
                running.cancel()
            self.lane.keep_for_load(self.placement, running)
            if not self.is_over:
                self.lane.run_detached(self.placement.ticket_id, partial(self._hang_up_once_loaded, running))
            running.add_done_callback(self._report)
            raise
        finally:
            # The task's error has a traceback that leads back to this frame.
            del running

    async def _hang_up_once_loaded(self, running: asyncio.Task[Any]) -> None:
        watching = asyncio.create_task(self._until_loaded())
        watching.add_done_callback(self._report)
        try:
            await asyncio.wait([running, watching], return_when=asyncio.FIRST_COMPLETED)
        finally:
            running.cancel()
            watching.cancel()
            await asyncio.wait([watching])

    def _report(self, task: asyncio.Task[Any]) -> None:
        """A node's fault has been held against it by now, and there is no caller to tell."""
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, RequestError):
            logger.error("A load on node %s failed", self.node.name, exc_info=error)

    async def _until_loaded(self) -> None:
        if self.expires_at_once or lists_while_loading(self.node.version):
            with contextlib.suppress(RequestError):
                await self.ask()
                # The retry is placed as soon as the slot is free, and must find the model listed.
                await self.discovery.refreshed([self.node])
                return
        while not self.is_listed():
            await asyncio.sleep(_LOOK_S)
            await self.discovery.refreshed([self.node])
