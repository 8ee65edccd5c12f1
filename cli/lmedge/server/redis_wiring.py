"""Opens Redis and the epoch buffers. The library is imported only if Redis is used."""

import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import TYPE_CHECKING

from lmedge.failure import CommandError
from lmedge.server.background import in_background
from lmedge_config.schema import Settings
from lmedge_router.buffer.in_process import InProcessBuffer
from lmedge_router.buffer.interface import BufferUnavailable, EpochBuffer, LaneName

if TYPE_CHECKING:
    from lmedge_router.buffer.link import RedisLink

logger = logging.getLogger(__name__)


@asynccontextmanager
async def open_link(settings: Settings, must_answer: bool = False) -> AsyncIterator["RedisLink | None"]:
    """A Redis that is away is joined when it comes. One that refuses the settings is an error."""
    if not settings.redis:
        yield None
        return
    from lmedge_router.buffer.link import RedisLink

    try:
        link = RedisLink(settings.redis, settings.redis_prefix)
    except BufferUnavailable as error:
        raise CommandError(str(error)) from None
    async with aclosing(link):
        await link.probe()
        if link.fault and (link.refused or must_answer):
            raise CommandError(link.fault)
        if link.fault:
            logger.error("%s Starting degraded, with a buffer of its own, until Redis answers.", link.fault)
        async with in_background(link.run()):
            yield link


@asynccontextmanager
async def open_buffer(link: "RedisLink | None", lane: LaneName = "chat") -> AsyncIterator[EpochBuffer]:
    if link:
        from lmedge_router.buffer.in_redis import RedisBuffer

        buffer = RedisBuffer(link, lane)
        try:
            await buffer.open()
            yield buffer
        finally:
            await buffer.close()
    else:
        yield InProcessBuffer()
