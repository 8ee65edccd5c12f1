"""One suite for both buffers."""

import asyncio

import pytest

from lmedge.server.redis_wiring import open_buffer, open_link
from lmedge_config.schema import Settings
from lmedge_router.plan import plan
from tests.builders import make_cluster, make_tag, make_ticket

pytestmark = pytest.mark.usefixtures("steady_clock")

ROOMY = make_cluster({"name": "a", "tags": [make_tag(can=["tools"])], "slots": 99})
TICKETS = [make_ticket(f"t{i}", arrival=float(i), needs=frozenset({"tools"})) for i in range(4)]
PLACEMENTS = plan(TICKETS, ROOMY.view(), 5.0)


@pytest.fixture
async def buffer(redis_url):
    async with open_link(Settings(redis=redis_url)) as link, open_buffer(link) as opened:
        yield opened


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
    for _ in range(2):
        await buffer.changed(0.05)
    epoch = asyncio.create_task(buffer.changed(600))
    await asyncio.sleep(0.02)
    assert not epoch.done()
    getattr(buffer, event)(*{"add": [TICKETS[1]], "remove": ["t0"], "wake": []}[event])
    for _ in range(10):
        await asyncio.sleep(0)
    assert epoch.done()
