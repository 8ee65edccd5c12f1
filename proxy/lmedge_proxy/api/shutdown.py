"""What requests see of a shutdown: new ones are refused, and those that outlast it are told so."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from lmedge_proxy.errors import RequestError


class Shutdown:
    def __init__(self) -> None:
        self.begun = False
        self._under_way: set[asyncio.Timeout] = set()

    @asynccontextmanager
    async def guarded(self) -> AsyncIterator[None]:
        if self.begun:
            raise _shutting_down("takes no new requests")
        scope = asyncio.timeout(None)
        try:
            async with scope:
                self._under_way.add(scope)
                yield
        except TimeoutError:
            if not scope.expired():
                raise
            raise _shutting_down("could not wait for this request to finish (timeouts.drain_s)") from None
        finally:
            self._under_way.discard(scope)

    def cut_off(self) -> None:
        while self._under_way:
            self._under_way.pop().reschedule(0)


def _shutting_down(consequence: str) -> RequestError:
    return RequestError(503, "shutting_down", f"LMEdge is shutting down, and {consequence}.", retry_after_s=2)
