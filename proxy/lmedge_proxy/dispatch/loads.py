"""Lets a load outlive its client.

Hanging up on a node kills the load that the request began. A client whose timeout is shorter than the load would
begin it again with each retry, and never get an answer. So the request stays on its node, and keeps its slot, until
the model has loaded. It is hung up on then, so that no answer is written for nobody.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import ChatRequest, kept_loaded
from lmedge_proxy.dispatch.lane import Lane
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_proxy.nodes.discovery import Discovery

logger = logging.getLogger(__name__)

_LOOK_S = 0.25

_Result = TypeVar("_Result")
_Request = TypeVar("_Request", ChatRequest, EmbeddingRequest)


def load_only(request: _Request) -> _Request:
    """The request keeps its own options, since any others would have the node load the model again."""
    request = kept_loaded(request)
    return replace(request, load_only=True) if isinstance(request, ChatRequest) else replace(request, texts=())


class Load(NamedTuple):
    attempt: Attempt
    lane: Lane
    discovery: Discovery
    ask: Callable[[], Awaitable[None]]  # sends a request that only loads the model
    expires_at_once: bool

    async def outliving(self, request: Coroutine[Any, Any, _Result]) -> _Result:
        """Runs the request, whose own time limits bound the load. Cancelling this returns at once."""
        running, attempt = asyncio.create_task(request), self.attempt
        try:
            await asyncio.wait([running])
            return running.result()
        except asyncio.CancelledError:
            attempt.is_abandoned = True
            self.lane.keep_for_load(attempt.placement, running)
            running.add_done_callback(self._report)
            if attempt.had_tokens:
                running.cancel()
            else:
                self.lane.run_detached(attempt.ticket.id, partial(self._hang_up_once_loaded, running))
            raise
        finally:
            # The task's error has a traceback that leads back to this frame, and that cycle would keep the prompt.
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
        """Only a bug is logged. A node's fault has been reported already, and there is no client to tell."""
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, RequestError):
            logger.error("A load on node %s failed", self.attempt.node.name, exc_info=error)

    async def _until_loaded(self) -> None:
        node = self.attempt.node
        if self.expires_at_once or self.attempt.traits.lists_while_loading:
            with contextlib.suppress(RequestError):
                await self.ask()
                # The client's retry is placed as soon as the slot is free, and must find the model listed.
                await self.discovery.refreshed([node])
                return
        while not self.attempt.is_loaded():
            await asyncio.sleep(_LOOK_S)
            await self.discovery.refreshed([node])
