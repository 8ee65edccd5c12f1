"""Takes a request's body in."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from typing import TypeVar

from litestar.types import Receive

from lmedge_config.schema import Settings
from lmedge_proxy.api.connection import ClientLeft
from lmedge_proxy.errors import RequestError

_Read = TypeVar("_Read")


class Intake:
    @asynccontextmanager
    async def taken(
        self, receive: Receive, headers: Mapping[str, str], settings: Settings, read: Callable[[bytes], _Read]
    ) -> AsyncIterator[_Read]:
        yield read(await _body(receive, settings.limits.body_mb))


async def _body(receive: Receive, limit_mb: float) -> bytes:
    parts, size = [], 0
    while (message := await receive())["type"] == "http.request":
        parts.append(message["body"])
        size += len(message["body"])
        if size > limit_mb * 1e6:
            raise RequestError(413, "body_too_large", f"The request body is over {limit_mb:g} MB (limits.body_mb).")
        if not message.get("more_body"):
            return b"".join(parts)
    raise ClientLeft
