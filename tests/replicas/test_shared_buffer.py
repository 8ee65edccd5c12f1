"""What only the buffer in Redis can get wrong."""

import asyncio
import time
from types import SimpleNamespace

import pytest
from redis.asyncio import Redis

from lmedge.server.redis_wiring import open_link
from lmedge_config.schema import Settings
from lmedge_router.buffer import in_redis, ledger
from lmedge_router.buffer.in_redis import RedisBuffer
from tests.redis_servers import age_leases
from tests.rig import until
from tests.router.test_buffer import PLACEMENTS, TICKETS, fill

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
def shared(redis_server, stack):
    async def connect(prefix="lmedge", **options):
        settings = Settings(redis=f"redis://127.0.0.1:{redis_server.port}", redis_prefix=prefix)
        opened = RedisBuffer(await stack.enter_async_context(open_link(settings)), **options)
        await opened.open()
        stack.push_async_callback(opened.close)
        # The buffer takes its own subscription for news, which must not arrive in the middle of the test.
        await until(lambda: opened._has_news)
        return opened

    return connect


@pytest.fixture
def pass_time(redis_server, monkeypatch):
    """Ages the leases, both in Redis and as the replicas count them."""

    async def by(seconds):
        clock = in_redis.time.monotonic
        monkeypatch.setattr(in_redis, "time", SimpleNamespace(monotonic=lambda: clock() + seconds))
        await age_leases(redis_server, "{lmedge}:v1:leases", seconds)

    return by


async def ids(buffer):
    waiting, running = await buffer.read()
    return [ticket.id for ticket in waiting], sorted(placement.ticket_id for placement in running)


async def test_replicas_share_one_order_and_the_slots(shared):
    one, other, stranger = await shared(), await shared(), await shared("another")
    await fill(one, TICKETS[::2])
    await fill(other, TICKETS[1::2])
    assert await ids(one) == await ids(other) == (["t0", "t1", "t2", "t3"], [])
    started = await asyncio.gather(one.commit(PLACEMENTS, {"a": 3}), other.commit(PLACEMENTS[::-1], {"a": 3}))
    assert sorted(map(len, started)) == [0, 3]
    assert await ids(one) == await ids(other)
    assert await ids(stranger) == ([], [])


async def test_a_replicas_clock_does_not_matter(shared, monkeypatch):
    class Ahead:
        time, monotonic = (staticmethod(lambda clock=clock: clock() + 3_600) for clock in (time.time, time.monotonic))

    one = await shared()
    await fill(one, TICKETS[:1])
    for module in (ledger, in_redis):
        monkeypatch.setattr(module, "time", Ahead)
    [ticket] = (await (await shared()).read()).waiting
    assert ticket.arrival == pytest.approx(TICKETS[0].arrival + 3_600, abs=60)


async def test_another_replicas_change_ends_the_epoch(shared):
    one, other = await shared(lease_s=4_000), await shared()
    for _ in range(2):
        await one.changed(0.1)
    epoch = asyncio.create_task(one.changed(600))
    await asyncio.sleep(0.02)
    assert not epoch.done()
    await fill(other)
    assert await until(epoch.done)


async def test_a_dead_replicas_entries_lapse_and_a_living_ones_do_not(shared, pass_time):
    dead, living = await shared(lease_s=600), await shared(lease_s=500)
    for buffer, index in ((living, 1), (dead, 0)):
        await fill(buffer, TICKETS[index::2])
        assert await buffer.commit([PLACEMENTS[index]], {"a": 2})
    await pass_time(400)
    assert await ids(living) == (["t2", "t3"], ["t0", "t1"])
    await pass_time(400)
    assert await ids(await shared()) == await ids(living) == (["t3"], ["t1"])


@pytest.mark.parametrize("stalls", ["before its commit", "before it hears of its placement"])
async def test_a_replica_that_stalls_past_its_lease_starts_nothing(shared, pass_time, stalls):
    stalled, other = await shared(lease_s=400), await shared(lease_s=4_000)
    await fill(stalled, TICKETS[:1])
    await fill(other, TICKETS[1:2])
    if stalls != "before its commit":
        assert await other.commit(PLACEMENTS[:1], {"a": 1})
    await pass_time(401)
    assert await ids(other) == (["t1"], [])
    assert await stalled.commit(PLACEMENTS[:2], {"a": 1}) == []
    assert await other.commit(PLACEMENTS[1:2], {"a": 1})
    assert await ids(stalled) == (["t0"], ["t1"])


async def test_what_redis_loses_is_put_back_by_all_before_more_starts(shared, redis_server, monkeypatch):
    monkeypatch.setattr(in_redis, "_REJOIN_S", 600)
    one, other = await shared(), await shared()
    await fill(other, TICKETS[:1])
    await other.commit(PLACEMENTS[:1], {"a": 1})
    await fill(one, TICKETS[1:])
    async with Redis(port=redis_server.port) as redis:
        keys = await redis.keys("{lmedge}:v1:*")
        assert len(keys) == len(await redis.keys()) == 5
        assert min([await redis.pttl(key) for key in keys]) > 0
        await redis.flushall()
        await redis.script_flush()
        await one.read()
        assert await one.commit(PLACEMENTS[1:], {"a": 1}) == []
        await other.read()
        assert await ids(one) == (["t1", "t2", "t3"], ["t0"])
        assert await one.commit(PLACEMENTS[1:], {"a": 2}) == PLACEMENTS[1:2]
        await one.close()
        await other.close()
        assert await redis.keys() == []


async def test_what_ended_while_redis_was_out_of_reach_is_gone_when_it_is_back(shared, redis_server):
    one = await shared()
    await fill(one, TICKETS[:2])
    await one.commit(PLACEMENTS[:1], {"a": 1})
    async with Redis(port=redis_server.port) as redis:
        await redis.config_set("min-replicas-to-write", 1)
        await one.read()
        assert "Degraded" in one.fault
        one.remove("t0")
        assert await one.commit(PLACEMENTS[1:2], {"a": 1}) == PLACEMENTS[1:2]
        await redis.config_set("min-replicas-to-write", 0)
    await until(lambda: not one.fault)
    assert await ids(one) == await ids(await shared()) == ([], ["t1"])


@pytest.mark.parametrize("slots", [1, 2])
async def test_a_ticket_that_is_planned_before_it_is_sent_starts_only_in_a_free_slot(shared, slots):
    one, other = await shared(lease_s=4_000), await shared()
    await fill(other, TICKETS[:1])
    await other.commit(PLACEMENTS[:1], {"a": 1})
    for _ in range(3):
        await one.changed(0.05)
        await one.read()
    one.add(TICKETS[1])
    await one.changed(600)
    assert await ids(one) == (["t1"], ["t0"])
    assert await ids(other) == ([], ["t0"])
    assert len(await one.commit(PLACEMENTS[1:2], {"a": slots})) == slots - 1
    await one.changed(0.05)
    assert await ids(one) == await ids(other) == ((["t1"], ["t0"]) if slots == 1 else ([], ["t0", "t1"]))


@pytest.mark.parametrize("evicted", ["waiting", "running", "nodes", "holders", "leases"])
async def test_a_key_that_a_full_redis_evicts_is_put_back(shared, redis_server, evicted):
    one, other = await shared(), await shared()
    await fill(one, TICKETS[:2])
    await one.commit(PLACEMENTS[:1], {"a": 1})
    await other.read()
    async with Redis(port=redis_server.port) as redis, asyncio.timeout(60):
        await redis.delete(f"{{lmedge}}:v1:{evicted}")
        assert await other.commit(PLACEMENTS[1:2], {"a": 1}) == []
        for buffer in (other, one, other):
            await buffer.read()
        assert await ids(one) == await ids(other) == (["t1"], ["t0"])
        assert await one.commit(PLACEMENTS[1:2], {"a": 1}) == []
        await one.close()
        assert await ids(other) == ([], [])


async def test_what_has_ended_keeps_no_slot_when_redis_goes_back_to_an_earlier_state(shared, redis_server):
    """As after a failover that no call noticed, or a call that arrives after its own retry."""
    one = await shared()
    await fill(one, TICKETS[:2])
    await one.commit(PLACEMENTS[:1], {"a": 1})
    async with Redis(port=redis_server.port) as redis:
        earlier = {key: await redis.dump(key) for key in await redis.keys("{lmedge}:v1:*[sg]")}
        one.remove("t0")
        await one.read()
        for key, value in earlier.items():
            await redis.restore(key, 60_000, value, replace=True)
    assert await ids(one) == (["t1"], [])
    assert await one.commit(PLACEMENTS[1:2], {"a": 1})
