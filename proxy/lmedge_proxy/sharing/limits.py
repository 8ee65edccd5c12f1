"""Key limits that hold across replicas. Each also keeps its own count, which it goes by while Redis is away.

Only keys with a limit are in Redis, by their name and never their secret. `under_way:NAME` is a sorted set of when each
request's lease lapses. `allowance:NAME` is a hash with the `requests` left of the rate as of `at_ms`, and expires once
it would be full.
"""

import asyncio
import contextlib
import itertools
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from importlib.resources import files

import msgspec

from lmedge_config.schema import Key, Settings
from lmedge_proxy.quotas import Quotas, key_of, too_fast, too_many
from lmedge_router.buffer.in_redis import LEASE_S
from lmedge_router.buffer.interface import BufferUnavailable
from lmedge_router.buffer.link import RedisLink

_RENEWALS = 4
_CALLS_AT_ONCE = 16
_MOST_RELEASED = 1_024
# A request at the limit is tried again after this long, since another replica may be about to release its last one.
_RELEASE_S = 0.03


class SharedQuotas(Quotas):
    def __init__(self, link: RedisLink, settings: Callable[[], Settings], lease_s: float = LEASE_S) -> None:
        super().__init__()
        self._link, self._settings, self._lease_ms = link, settings, int(lease_s * 1000)
        self._take, self._renew = (
            link.redis.register_script(files(__package__).joinpath(name).read_text())
            for name in ("take.lua", "renew.lua")
        )
        self._ids = (f"{link.replica}:{number}" for number in itertools.count())
        # The requests under way, by the key's name. Keys without limits are included, since a reload may give them one.
        self._held: defaultdict[str, set[str]] = defaultdict(set)
        self._released: defaultdict[str, set[str]] = defaultdict(set)
        self._calls = asyncio.Semaphore(_CALLS_AT_ONCE)
        self._due = asyncio.Event()
        self._renew_at = 0.0
        link.watch(self._link_changed)

    @contextlib.asynccontextmanager
    async def admitted(self, name: str | None, settings: Settings) -> AsyncIterator[None]:
        key = key_of(name, settings)
        with self._places(name, 1) as ids:
            is_shared = key is not None and _has_limits(key) and await self._admit(key, ids)
            with self._counted(name, 1) if is_shared else self.taken(name, settings):
                self._held[name or ""].update(ids)
                yield

    @contextlib.asynccontextmanager
    async def spare(self, name: str | None, settings: Settings, wanted: int) -> AsyncIterator[int]:
        key = key_of(name, settings)
        with self._places(name, wanted) as ids:
            if key and key.concurrency and wanted:
                with contextlib.suppress(BufferUnavailable):
                    wanted, _ = await self._ask(key, ids, per_minute=0)
            async with super().spare(name, settings, wanted) as given:
                self._held[name or ""].update(ids[:given])
                yield given

    async def run(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._renew_at - self._clock()):
                    await self._due.wait()
            self._due.clear()
            await self.settle()

    async def settle(self) -> None:
        """Sends the releases, and the renewals if they are due."""
        renewing = set()
        if self._clock() >= self._renew_at:
            self._renew_at = self._clock() + self._lease_ms / 1000 / _RENEWALS
            renewing = {key.name for key in self._settings().keys if key.concurrency and self._held[key.name]}
        with contextlib.suppress(BufferUnavailable), self._link.in_use():
            for name in renewing | self._released.keys():
                held, released = self._held[name] if name in renewing else (), set(self._released[name])
                await self._renew(self._keys(name)[:1], [self._lease_ms, *map(msgspec.json.encode, (held, released))])
                self._released[name] -= released
                if not self._released[name]:
                    del self._released[name]

    async def _admit(self, key: Key, ids: Sequence[str]) -> bool:
        """False if Redis is away."""
        self._check_concurrency(key)
        try:
            given, left = await self._ask(key, ids, key.requests_per_minute or 0)
            if given == 0:
                await asyncio.sleep(_RELEASE_S)
                given, left = await self._ask(key, ids, key.requests_per_minute or 0)
        except BufferUnavailable:
            return False
        if given == 0:
            raise too_many(key)
        if key.requests_per_minute:
            self._buckets[key.name] = left - (given > 0), self._clock()
            if given < 0:
                raise too_fast(key.requests_per_minute, left)
        return True

    async def _ask(self, key: Key, ids: Sequence[str], per_minute: float) -> tuple[int, float]:
        async with self._calls:
            # This replica's own count is sent along, for a Redis that was away or came back empty.
            limits = (key.concurrency or 0, per_minute, self._left(key, self._clock()))
            lists = map(msgspec.json.encode, (ids, self._released.get(key.name, ())))
            with self._link.in_use():
                given, left = await self._take(self._keys(key.name), [self._lease_ms, *limits, *lists])
        return int(given), float(left)

    @contextlib.contextmanager
    def _places(self, name: str | None, count: int) -> Iterator[list[str]]:
        """Yields ids for requests under way. They are released at the end, even if Redis may not have recorded them."""
        ids, key = list(itertools.islice(self._ids, count)), key_of(name, self._settings())
        try:
            yield ids
        finally:
            self._held[name or ""].difference_update(ids)
            limited = [k for k in (key, key_of(name, self._settings())) if k and _has_limits(k)]
            # While Redis is away nothing is renewed, so what is left out here lapses by itself.
            if limited and not (self._link.fault and len(self._released[limited[0].name]) >= _MOST_RELEASED):
                self._released[limited[0].name].update(ids)
                self._due.set()

    def _link_changed(self) -> None:
        self._renew_at = 0.0
        self._due.set()

    def _keys(self, name: str) -> list[str]:
        return [self._link.key("under_way", name), self._link.key("allowance", name)]


def _has_limits(key: Key) -> bool:
    return bool(key.concurrency or key.requests_per_minute)
