"""One suite for both buffers, then what only Redis can get wrong."""

import asyncio

import pytest
from redis.asyncio import Redis

from lmedge.wiring import open_buffer
from lmedge_router.buffer.in_redis import PREFIX, RedisBuffer
from lmedge_router.buffer.interface import BufferUnavailable
from lmedge_router.plan import plan
from tests.builders import make_cluster, make_tag, make_ticket
from tests.rig import until

ROOMY = make_cluster({"name": "a", "tags": [make_tag(can=["tools"])], "slots": 99})
TICKETS = [make_ticket(f"t{i}", arrival=float(i), needs=frozenset({"tools"})) for i in range(4)]
PLACEMENTS = plan(TICKETS, ROOMY.view(), 5.0)


@pytest.fixture
async def buffer(redis_url):
    async with open_buffer(redis_url) as opened:
        yield opened


@pytest.fixture
def shared(redis_server, stack):
    async def connect(**options):
        opened = RedisBuffer(f"redis://127.0.0.1:{redis_server.port}", **options)
        await opened.open()
        stack.push_async_callback(opened.close)
        return opened

    return connect


async def fill(buffer, tickets=TICKETS):
    for ticket in tickets:
        buffer.add(ticket)
    return await buffer.read()


async def test_tickets_wait_until_removed(buffer):
    assert await buffer.read() == ([], [])
    assert await fill(buffer) == (TICKETS, [])
    buffer.remove("t1")
    buffer.remove("never added")
    assert (await buffer.read()).waiting == [TICKETS[0], *TICKETS[2:]]


async def test_a_commit_never_exceeds_the_slots_until_one_is_freed(buffer):
    await fill(buffer)
    assert await buffer.commit(PLACEMENTS, {"a": 1}) == PLACEMENTS[:1]
    assert await buffer.commit(PLACEMENTS[1:], {"a": 1}) == []
    assert await buffer.read() == (TICKETS[1:], PLACEMENTS[:1])
    buffer.remove("t0")
    await buffer.read()
    assert await buffer.commit(PLACEMENTS, {"a": 1}) == PLACEMENTS[1:2]


async def test_a_ticket_starts_once_and_not_after_its_client_left(buffer):
    await fill(buffer)
    buffer.remove("t1")
    assert await buffer.commit(PLACEMENTS[:2], {"a": 9}) == PLACEMENTS[:1]
    assert await buffer.commit(PLACEMENTS[:2], {"a": 9}) == []


async def test_a_ticket_that_comes_and_goes_during_a_read_leaves_nothing(buffer):
    buffer.add(TICKETS[0])
    reading = asyncio.create_task(buffer.read())
    await asyncio.sleep(0)
    buffer.remove("t0")
    buffer.add(TICKETS[1])
    await reading
    assert await buffer.read() == (TICKETS[1:2], [])


@pytest.mark.parametrize("event", ["add", "remove", "wake"])
async def test_an_event_ends_the_epoch(buffer, event):
    await fill(buffer, TICKETS[:1])
    await buffer.changed(0.05)
    epoch = asyncio.create_task(buffer.changed(600))
    await asyncio.sleep(0.02)
    assert not epoch.done()
    getattr(buffer, event)(*{"add": [TICKETS[1]], "remove": ["t0"], "wake": []}[event])
    for _ in range(10):
        await asyncio.sleep(0)
    assert epoch.done()


async def test_two_processes_share_the_tickets_and_the_slots(shared):
    one, other = await shared(), await shared()
    await fill(one, TICKETS[:2])
    assert await fill(other, TICKETS[2:]) == (TICKETS, [])
    started = await asyncio.gather(one.commit(PLACEMENTS, {"a": 3}), other.commit(PLACEMENTS[::-1], {"a": 3}))
    assert sorted(map(len, started)) == [0, 3]
    assert set((await one.read()).running) == set((await other.read()).running) == {*started[0], *started[1]}


async def test_another_processes_change_ends_the_epoch(shared):
    one, other = await shared(lease_s=4_000), await shared()
    await one.changed(0.2)
    epoch = asyncio.create_task(one.changed(600))
    await fill(other)
    assert await until(epoch.done)


async def test_a_dead_processes_slots_lapse_and_a_living_ones_do_not(shared):
    dead, living = await shared(lease_s=0.3), await shared(lease_s=0.2)
    for buffer, index in ((living, 1), (dead, 0)):
        await fill(buffer, [TICKETS[index]])
        assert await buffer.commit([PLACEMENTS[index]], {"a": 2})

    async def only_the_living():
        return (await living.read()).running == [PLACEMENTS[1]]

    assert await until(only_the_living)


async def test_what_redis_loses_is_put_back(shared, redis_server):
    buffer = await shared()
    await fill(buffer)
    await buffer.commit(PLACEMENTS, {"a": 1})
    async with Redis(port=redis_server.port) as redis:
        assert set(await redis.keys()) == {f"{PREFIX}:{k}".encode() for k in ("waiting", "running", "nodes", "leases")}
        await redis.flushall()
        await redis.script_flush()
        assert await buffer.read() == (TICKETS[1:], PLACEMENTS[:1])
        assert await buffer.commit(PLACEMENTS, {"a": 1}) == []
        await buffer.close()
        assert await redis.keys() == []


async def test_an_absent_redis_is_named_without_its_password(redis_server):
    port = redis_server.port
    redis_server.stop()
    with pytest.raises(BufferUnavailable, match=f"^Redis at redis://127.0.0.1:{port} "):
        async with open_buffer(f"redis://:secret@127.0.0.1:{port}"):
            pass
