"""Each key's rate and requests under way. They are kept by the key's name, so that a reload resets neither."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from lmedge_config.schema import Key, Settings
from lmedge_proxy.api.access import Caller
from lmedge_proxy.errors import RequestError

# The OpenAI SDK does not retry after a longer Retry-After.
_LONGEST_RETRY_S = 120
_BUSY_RETRY_S = 2


class _Allowance(NamedTuple):
    requests: float
    at: float


class Quotas:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._under_way: Counter[str | None] = Counter()
        self._allowances: dict[str, _Allowance] = {}

    @contextmanager
    def taken(self, caller: Caller, settings: Settings) -> Iterator[None]:
        """A request that is refused here uses up nothing."""
        if key := next((key for key in settings.keys if key.name == caller.name), None):
            self._check_concurrency(key)
            self._spend(key)
        self._under_way[caller.name] += 1
        try:
            yield
        finally:
            self._under_way[caller.name] -= 1

    @contextmanager
    def spare(self, caller: Caller, settings: Settings, wanted: int) -> Iterator[int]:
        """Takes up to so many more of the key's requests under way, and says how many there were."""
        most = next((key.concurrency for key in settings.keys if key.name == caller.name), None)
        given = min(wanted, max(most - self._under_way[caller.name], 0)) if most else wanted
        self._under_way[caller.name] += given
        try:
            yield given
        finally:
            self._under_way[caller.name] -= given

    def _check_concurrency(self, key: Key) -> None:
        if key.concurrency and self._under_way[key.name] >= key.concurrency:
            message = f"This key is at its limit of requests under way: {key.concurrency} (keys.concurrency)."
            raise RequestError(429, "concurrency_limit_exceeded", message, retry_after_s=_BUSY_RETRY_S)

    def _spend(self, key: Key) -> None:
        """A token bucket that holds one minute's requests."""
        if not (per_minute := key.requests_per_minute):
            return
        now, most = self._clock(), max(per_minute, 1)
        last = self._allowances.get(key.name, _Allowance(most, now))
        left = min(last.requests + (now - last.at) * per_minute / 60, most)
        if left < 1:
            wait_s = math.ceil(min((1 - left) * 60 / per_minute, _LONGEST_RETRY_S))
            message = f"This key is past its limit of requests a minute: {per_minute:g} (keys.requests_per_minute)."
            raise RequestError(429, "rate_limit_exceeded", message, retry_after_s=max(wait_s, 1))
        self._allowances[key.name] = _Allowance(left - 1, now)
