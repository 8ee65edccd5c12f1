"""A key's requests under way, counted across replicas on a real server."""

import asyncio
from contextlib import aclosing

import pytest
from redis.asyncio import Redis

from lmedge.server.background import in_background
from lmedge_config.schema import Key, Settings
from lmedge_proxy.errors import RequestError
from lmedge_proxy.sharing.limits import SharedQuotas
from lmedge_router.buffer.link import RedisLink
from tests.redis_servers import age_leases
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")

SETTINGS, APP = Settings(keys=(Key("app", "k", concurrency=3),)), "app"
PLACES = "{lmedge}:v1:under_way:app"


@pytest.fixture
def quotas(stack, redis_server):
    async def start(alive=True, lease_s=6_000):
        link = await stack.enter_async_context(aclosing(RedisLink(f"redis://127.0.0.1:{redis_server.port}")))
        shared = SharedQuotas(link, lambda: SETTINGS, lease_s)
        for work in (link.run, shared.run) if alive else ():
            await stack.enter_async_context(in_background(work()))
        return shared

    return start


async def admits(quotas):
    try:
        async with quotas.admitted(APP, SETTINGS):
            return True
    except RequestError as error:
        if error.code != "concurrency_limit_exceeded":
            raise
        return False


async def test_a_long_answer_keeps_its_places(quotas, redis_server):
    a = await quotas(lease_s=0.2)
    async with Redis(port=redis_server.port) as redis, a.admitted(APP, SETTINGS), a.spare(APP, SETTINGS, 5):

        async def ends_ms():
            ends = [end for _, end in await redis.zrange(PLACES, 0, -1, withscores=True)]
            return len(ends) == 3 and ends

        two_leases_later = max(await until(ends_ms)) + 400

        async def all_renewed():
            return min(await ends_ms() or [0]) > two_leases_later

        await until(all_renewed)


async def test_a_dead_replica_loses_its_place(quotas, redis_server):
    a, b, dead = await quotas(), await quotas(), await quotas(alive=False, lease_s=600)
    async with dead.admitted(APP, SETTINGS), a.admitted(APP, SETTINGS), a.spare(APP, SETTINGS, 5) as given:
        assert (given, await admits(b)) == (1, False)
        await age_leases(redis_server, PLACES, 601)
        async with b.spare(APP, SETTINGS, 5) as given:
            assert given == 1


async def test_limits_are_local_without_redis_and_shared_again_with_it(quotas, redis_server):
    a, b = await quotas(), await quotas()

    async def refuses():
        return not await admits(b)

    await asyncio.to_thread(redis_server.stop)
    async with a.admitted(APP, SETTINGS), a.spare(APP, SETTINGS, 5) as given:
        assert (given, await admits(a), await admits(b)) == (2, False, True)
        await asyncio.to_thread(redis_server.start)
        await until(refuses)
    await until(lambda: admits(b))
