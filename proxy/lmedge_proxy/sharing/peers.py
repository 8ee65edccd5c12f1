"""The other replicas, as a route sees them. Without Redis there are none, and nothing to wait for."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from lmedge_proxy.registry.trace import Trace

Found = TypeVar("Found")


class Peers:
    async def catch_up(self) -> None:
        """Takes in all that the others have sent so far."""

    async def find(self, look: Callable[[], Awaitable[Found | None]]) -> Found | None:
        """Looks for something that may still be on its way from another replica."""
        return await look()

    async def labelled(self, before: Trace, correct: bool, run: str | None = None) -> None:
        """Sends a label to the other replicas."""

    async def flush(self) -> bool:
        """Sends all that the others are yet to be told. Returns False if Redis is away."""
        return True
