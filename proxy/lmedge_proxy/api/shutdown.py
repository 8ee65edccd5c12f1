"""What requests see of a shutdown: new ones are refused, and those that outlast it are told so."""

import asyncio
from contextlib import AbstractAsyncContextManager
from types import TracebackType

from lmedge_proxy.errors import RequestError


class Shutdown:
    def __init__(self) -> None:
        self.begun = False
        self._under_way: set[asyncio.Timeout] = set()

    def guarded(self) -> AbstractAsyncContextManager[None]:
        """A block that `cut_off` ends with an error."""
        if self.begun:
            raise _shutting_down("takes no new requests")
        return _Guarded(self._under_way)

    def cut_off(self) -> None:
        while self._under_way:
            self._under_way.pop().reschedule(0)


class _Guarded:
    """It is a class because each waiting request holds one, and a generator takes more memory."""

    __slots__ = ("_scope", "_under_way")

    def __init__(self, under_way: set[asyncio.Timeout]) -> None:
        self._under_way, self._scope = under_way, asyncio.timeout(None)

    async def __aenter__(self) -> None:
        self._under_way.add(await self._scope.__aenter__())

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._under_way.discard(self._scope)
        try:
            await self._scope.__aexit__(kind, error, traceback)
        except TimeoutError:
            raise _shutting_down("could not wait for this request to finish (timeouts.drain_s)") from None


def _shutting_down(consequence: str) -> RequestError:
    return RequestError(503, "shutting_down", f"LMEdge is shutting down, and {consequence}.", retry_after_s=2)
