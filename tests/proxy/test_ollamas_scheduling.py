"""The router follows Ollama on which models run one request at a time, and on which one a load evicts."""

import asyncio
from dataclasses import replace

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import INSTANT
from lmedge_proxy.backends.ollama.expiries import Expiries
from lmedge_proxy.backends.ollama.listing import Entry
from lmedge_router.state.keep_alive import keep_alive_s
from tests.queueing import held
from tests.rig import until

TAG = "llama3.2:3b"
SERIAL = replace(CATALOG[TAG], name="serial:3b", family="qwen35")


@pytest.mark.parametrize("policy", ["lmedge", "paper"])
async def test_a_serial_tag_takes_one_slot_and_leaves_the_others(node, proxy, policy):
    standin = await node(SERIAL, TAG, device=replace(INSTANT, slots=4))
    rig = await proxy((standin, {"slots": 4}), routing={"policy": policy, "epoch_s": 0.05})
    first, hold = await held(standin, rig.chat(model=SERIAL.name))
    second = asyncio.create_task(rig.chat(model=SERIAL.name))
    await rig.until_status(waiting=1)
    await rig.chat(model=TAG)
    status = await rig.status()
    assert (status["waiting"], standin.active) == (1, 1)
    assert {tag["name"]: tag["slots"] for tag in status["nodes"][0]["tags"]} == {TAG: 4, SERIAL.name: 1}
    hold.release()
    await asyncio.gather(first, second)


async def test_a_node_has_no_more_slots_than_its_tags_can_fill(node, proxy):
    rig = await proxy((await node(SERIAL), {"slots": 4}))
    assert (await rig.status())["nodes"][0]["slots"] == 1


async def test_a_serial_tag_has_the_cache_of_one_slot(node, proxy):
    rig = await proxy((await node(SERIAL, TAG), {"slots": 4}))
    serial, other = [(await rig.explain("Hello", tag))["candidates"][0] for tag in (SERIAL.name, TAG)]
    assert serial["predictions"]["memory_bytes"] < other["predictions"]["memory_bytes"]


@pytest.mark.parametrize(("wanted", "kept_longer"), [(0, None), (1, None), (0, 0), (1, 0)])
async def test_a_load_is_charged_only_if_its_victim_is_wanted(node, proxy, wanted, kept_longer):
    tags = sorted((replace(CATALOG[TAG], name=f"{name}:3b") for name in "wxyz"), key=lambda tag: tag.weights_hash)
    *resident, newcomer = [tag.name for tag in tags]
    rig = await proxy(await node(*tags, device=replace(INSTANT, max_resident=3, memory_gb=99)), discovery_s=0.02)
    for index, name in enumerate(resident):
        preferences = {} if index == wanted else {"priority": "background"}
        keep_alive = "1h" if index == kept_longer else None
        assert (await rig.post(model=name, keep_alive=keep_alive, lmedge=preferences)).status_code == 200
    victim = 1 if kept_longer == 0 else 0

    async def is_priced_right():
        [candidate] = (await rig.explain("Hello", newcomer))["candidates"]
        return (candidate["cost"]["others_s"] > 0) == (victim == wanted)

    await until(is_priced_right)
    await rig.chat(model=newcomer)
    assert resident[victim] not in [runner.tag.name for runner in rig.node.runners.resident()]


def test_keep_alives_are_read_by_the_nodes_own_clock():
    def listed(second, **expiries):
        entries = [Entry(name, expires_at=f"{expiry}Z") for name, expiry in expiries.items()]
        shown = seen.keep_alives(entries, f"Mon, 01 Jan 2001 00:00:{second:02} GMT")
        return [keep_alive_s(each, [300]) for each in shown.values()]

    seen = Expiries()
    listed(0)
    expiries = {"a": "2001-01-01T00:05:01", "b": "2001-01-01T00:05:09", "c": "2001-01-01T01:00:04"}
    assert listed(10, **expiries, d="2293-01-01T00:00:00") == [300, 300, 3_600, float("inf")]
    assert listed(50, **expiries) == [300, 300, 3_600]
