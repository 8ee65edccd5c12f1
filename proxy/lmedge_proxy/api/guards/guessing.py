"""Slows the guessing of keys: an address's wrong keys take turns to be refused. A right key never comes here."""

import asyncio
import contextlib
import ipaddress
import time
from collections import OrderedDict
from collections.abc import Callable

from litestar.types import Receive

_FREE_GUESSES = 10
_TURN_S = 0.5
_LONGEST_WAIT_S = 30.0
_MOST_ADDRESSES = 10_000
# One machine may use any address in a network of this size.
_IPV6_PREFIX = 64


class WrongKeys:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        # When each address will have all its free guesses back. The one that guessed last comes last.
        self._forgiven_at: OrderedDict[str, float] = OrderedDict()

    def count(self, address: str) -> float:
        """Returns the seconds until this guess's turn. Guesses share one queue, so making many at once gains little."""
        now, source, free_s = self._clock(), _source(address), _FREE_GUESSES * _TURN_S
        owed_s = min(max(self._forgiven_at.pop(source, now) - now, 0) + _TURN_S, free_s + _LONGEST_WAIT_S)
        self._forgiven_at[source] = now + owed_s
        if len(self._forgiven_at) > _MOST_ADDRESSES:
            self._forgiven_at.popitem(last=False)
        return max(owed_s - free_s, 0)


async def wait_unless_left(wait_s: float, receive: Receive) -> None:
    """A client that has hung up must leave no task behind. Its body is thrown away as it comes."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            while (await receive())["type"] == "http.request":
                pass


def _source(address: str) -> str:
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), _IPV6_PREFIX), strict=False))
