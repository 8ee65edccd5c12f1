"""Joins a proxy to the other replicas. The Redis library is imported only if Redis is used."""

from contextlib import AsyncExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from lmedge.server.background import in_background
from lmedge_proxy.api.proxy import Proxy

if TYPE_CHECKING:
    from lmedge_router.buffer.link import RedisLink


async def shared(proxy: Proxy, link: "RedisLink | None", stack: AsyncExitStack) -> Proxy:
    if link is None:
        return proxy
    from lmedge_proxy.sharing.limits import SharedQuotas
    from lmedge_proxy.sharing.replicas import Replicas

    replicas = Replicas(link, proxy.dispatcher, proxy.recorder, proxy.embeddings.digests, proxy.maintenance)
    quotas = SharedQuotas(link, lambda: proxy.settings)
    # For the requests that end while the server drains.
    stack.push_async_callback(replicas.stream.flush)
    stack.push_async_callback(quotas.settle)
    await replicas.catch_up()
    for work in (replicas.stream.keep_sending, replicas.follow, quotas.run):
        await stack.enter_async_context(in_background(work()))
    return replace(proxy, quotas=quotas, peers=replicas)
