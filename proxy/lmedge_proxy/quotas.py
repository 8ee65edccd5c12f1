"""Each key's rate and requests under way. They are kept by the key's name, so that a reload resets neither."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass

from lmedge_config.schema import Key, Settings
from lmedge_proxy.errors import RequestError

# The OpenAI SDK does not retry after a longer Retry-After.
_LONGEST_RETRY_S = 120
_BUSY_RETRY_S = 2


@dataclass(slots=True)
class _Counted:
    """A block in which requests count as under way. Each waiting request holds one, and generators take more memory."""

    under_way: Counter[str | None]
    name: str | None
    requests: int

    def __enter__(self) -> None:
        self.under_way[self.name] += self.requests

    def __exit__(self, *_: object) -> None:
        self.under_way[self.name] -= self.requests

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()


class Quotas:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._under_way: Counter[str | None] = Counter()
        self._buckets: dict[str, tuple[float, float]] = {}  # by key: the requests left, and when that was

    def taken(self, name: str | None, settings: Settings) -> _Counted:
        """Counts a request against its key's limits in this process. A request that is refused uses up nothing."""
        if key := key_of(name, settings):
            self._check_concurrency(key)
            self._spend(key)
        return self._counted(name, 1)

    def admitted(self, name: str | None, settings: Settings) -> AbstractAsyncContextManager[None]:
        """Counts a request against its key's limits on all replicas. Without Redis, this is the only one."""
        return self.taken(name, settings)

    @asynccontextmanager
    async def spare(self, name: str | None, settings: Settings, wanted: int) -> AsyncIterator[int]:
        """Takes up to so many more of the key's requests under way, and says how many there were."""
        most = key.concurrency if (key := key_of(name, settings)) else None
        given = min(wanted, max(most - self._under_way[name], 0)) if most else wanted
        with self._counted(name, given):
            yield given

    def _counted(self, name: str | None, requests: int) -> _Counted:
        return _Counted(self._under_way, name, requests)

    def _check_concurrency(self, key: Key) -> None:
        if key.concurrency and self._under_way[key.name] >= key.concurrency:
            raise too_many(key)

    def _spend(self, key: Key) -> None:
        if not key.requests_per_minute:
            return
        now = self._clock()
        if (left := self._left(key, now)) < 1:
            raise too_fast(key.requests_per_minute, left)
        self._buckets[key.name] = left - 1, now

    def _left(self, key: Key, now: float) -> float:
        """A token bucket that holds one minute's requests."""
        per_minute = key.requests_per_minute or 0
        most = max(per_minute, 1)
        left, at = self._buckets.get(key.name, (most, now))
        return min(left + (now - at) * per_minute / 60, most)


def key_of(name: str | None, settings: Settings) -> Key | None:
    return next((key for key in settings.keys if key.name == name), None)


def too_many(key: Key) -> RequestError:
    message = f"This key is at its limit of requests under way: {key.concurrency} (keys.concurrency)."
    return RequestError(429, "concurrency_limit_exceeded", message, retry_after_s=_BUSY_RETRY_S)


def too_fast(per_minute: float, left: float) -> RequestError:
    wait_s = math.ceil(min((1 - left) * 60 / per_minute, _LONGEST_RETRY_S))
    message = f"This key is past its limit of requests a minute: {per_minute:g} (keys.requests_per_minute)."
    return RequestError(429, "rate_limit_exceeded", message, retry_after_s=max(wait_s, 1))
