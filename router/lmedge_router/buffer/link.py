"""One replica's connection to Redis, for all that is shared through it.

Once a call has failed, `fault` is set and callers do without Redis, so that no request waits for a time-out.
`run` finds out when it is back.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import Any

from redis import AuthenticationError, RedisError, ResponseError, exceptions
from redis.asyncio import ConnectionPool, Redis, SSLConnection
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError, Sentinel
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError

from lmedge_config.addresses import redacted
from lmedge_config.redis_address import sentinels_of
from lmedge_router.buffer.interface import BufferUnavailable

logger = logging.getLogger(__name__)

FORMAT = "v1"
TIMEOUT_S = 1.0
_RETRY_S = 0.25
# A URL made for another program may have these, which change the shape of replies or leave too few connections.
_IGNORED_OPTIONS = ("protocol", "decode_responses", "legacy_responses", "max_connections")


class RedisLink:
    def __init__(self, url: str, prefix: str = "lmedge") -> None:
        self.replica = secrets.token_hex(8)
        self.fault: str | None = None
        self.refused = False  # the fault is in the settings, and waiting will not mend it
        self._url, self._prefix = url, prefix
        self._watchers: list[Callable[[], None]] = []
        self._failed = asyncio.Event()
        try:
            self.redis, self._sentinels = _connect(url)
        except (RedisError, OSError, ValueError, TypeError) as error:
            raise BufferUnavailable(self._in_words(error)) from None
        self._check_rights = self.redis.register_script(files(__package__).joinpath("rights.lua").read_text())

    def key(self, *names: str) -> str:
        """The braces keep all keys in one hash slot."""
        return ":".join([f"{{{self._prefix}}}", FORMAT, *names])

    def watch(self, on_change: Callable[[], None]) -> None:
        """It is called when Redis is lost, and when it is back."""
        self._watchers.append(on_change)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Raises BufferUnavailable if Redis is known to be away, or if a call in the block fails."""
        if self.fault:
            raise BufferUnavailable(self.fault)
        try:
            yield
        except Exception as error:  # the library lets others out than its own, above all when a connection breaks
            if self.fault is None:
                logger.error("%s This replica is degraded, and serves from its own buffer.", self._in_words(error))
                self._note(self._in_words(error))
            raise BufferUnavailable(self.fault) from None

    async def probe(self) -> None:
        """Sets or clears `fault`. It writes, since a Redis that is full or read-only still answers a ping."""
        try:
            await self.redis.set(self.key("probe"), "", px=1)
            await self._check_rights([self.key("probe")], [self.key("changes")])
        except Exception as error:
            self.refused = _is_mistake(error)
            self._note(self._in_words(error))
            # The name may lead to another server by now.
            with contextlib.suppress(Exception):
                await self.redis.connection_pool.disconnect(inuse_connections=False)
        else:
            self._note(None)

    async def run(self) -> None:
        while True:
            await self._failed.wait()
            await asyncio.sleep(_RETRY_S)
            await self.probe()
            if self.fault is None:
                logger.info("Redis is back, and this replica has rejoined")

    async def aclose(self) -> None:
        for client in (self.redis, *self._sentinels):
            with contextlib.suppress(RedisError, OSError):
                await client.aclose(close_connection_pool=True)

    def _note(self, fault: str | None) -> None:
        changed, self.fault = bool(fault) != bool(self.fault), fault
        (self._failed.set if fault else self._failed.clear)()
        for on_change in self._watchers if changed else ():
            on_change()

    def _in_words(self, error: Exception) -> str:
        # The library's message for a lost master lists its clients, with their passwords.
        cause = str(error).partition(" : <")[0] or type(error).__name__
        if _sentinel_refused(error):
            cause += ", and a sentinel refused the login: check sentinel_password and sentinel_username"
        return f"Redis at {redacted(self._url)} cannot be used: {cause.rstrip('.')}."


def _is_mistake(error: Exception) -> bool:
    if isinstance(error, AuthenticationError | NoPermissionError | TypeError | FileNotFoundError):
        return True
    return _sentinel_refused(error) or (isinstance(error, ResponseError) and "DB index" in str(error))


def _sentinel_refused(error: Exception) -> bool:
    """The library keeps each sentinel's error only as text."""
    return isinstance(error, MasterNotFoundError) and AuthenticationError.__name__ in str(error)


def _connect(url: str) -> tuple[Redis, list[Redis]]:
    # One retry replaces a connection that a restart closed, or one that timed out because this process stood still.
    # So every command may run twice.
    common: dict[str, Any] = {
        "socket_timeout": TIMEOUT_S,
        "socket_connect_timeout": TIMEOUT_S,
        "retry": Retry(NoBackoff(), 1),
        # Before version 6, the library retries only the errors that are listed here too.
        "retry_on_error": [exceptions.ConnectionError, exceptions.TimeoutError],
    }
    sentinels = sentinels_of(url)
    given: dict[str, Any] = dict(parse_url(sentinels.url if sentinels else url))
    options = common | {name: value for name, value in given.items() if name not in _IGNORED_OPTIONS}
    # A blocking read must end before the socket gives up.
    options["socket_timeout"] = max(options["socket_timeout"], TIMEOUT_S)
    if options.get("connection_class") is SSLConnection:
        # Before version 6, the library takes a certificate for any host.
        options.setdefault("ssl_check_hostname", options.get("ssl_cert_reqs") != "none")
    if sentinels is None:
        return Redis.from_pool(ConnectionPool(**options)), []
    del options["host"]
    tls: dict[str, Any] = {"ssl": True} if options.pop("connection_class", None) else {}
    tls |= {name: value for name, value in options.items() if name.startswith("ssl_")}
    watchers = Sentinel(sentinels.addresses, sentinel_kwargs=common | tls | sentinels.credentials)
    return watchers.master_for(sentinels.master, **(options | tls)), watchers.sentinels
