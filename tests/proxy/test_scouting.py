"""A node that was never measured gets a probe, and not a user's request."""

import asyncio
from dataclasses import replace

import pytest

from lmedge_lab import devices
from lmedge_lab.standin import Hold
from tests.rig import until

TAG, PROBES = "llama3.2:3b", {"probe_s": 1_000}


async def chat_until_measured(rig, names, **fields):
    """The chat is held open, since only a running one sets off probes."""
    rig.node.script(hold := Hold(after_lines=1))
    chat = asyncio.create_task(rig.post(model=TAG, **fields))
    await rig.until_status(
        lambda s: all(n["decode_gb_s"] and not n["running"] for n in s["nodes"] if n["name"] in names)
    )
    hold.release()
    assert (await chat).status_code == 200


async def probed(rig):
    return sorted((trace["node"], trace["model"]) for trace in await rig.traces() if trace["dialect"] == "probe")


async def test_no_user_has_to_find_out_that_a_node_is_slow(node, proxy):
    nodes = [await node(TAG, device=replace(devices.RTX_3060, decode_gb_s=gb_s)) for gb_s in (900, 50, 100)]
    rig = await proxy(*nodes, learning=PROBES)
    await chat_until_measured(rig, "bc")
    assert [(await rig.post(model=TAG)).json()["lmedge"]["node"] for _ in range(3)] == ["a"] * 3
    assert await probed(rig) == [("b", TAG), ("c", TAG)]


async def test_a_probe_uses_the_model_that_is_loaded_and_skips_a_node_that_the_chat_could_not_use(node, proxy):
    nodes = [await node(TAG), await node(TAG, "gemma2:2b"), await node("gemma2:2b")]
    rig = await proxy(*nodes, learning=PROBES)
    await rig.http.post(f"{nodes[1].url}/api/generate", json={"model": "gemma2:2b"})
    await rig.until_status(lambda status: any(tag["resident_window"] for tag in status["nodes"][1]["tags"]))
    await chat_until_measured(rig, "b")
    assert await probed(rig) == [("b", "gemma2:2b")]


@pytest.mark.parametrize("settings", [{"probe_s": 0}, PROBES])
async def test_a_pinned_chat_and_a_probe_s_of_0_set_off_no_probe(node, proxy, settings):
    rig = await proxy(await node(TAG), other := await node(TAG), learning=settings)
    await chat_until_measured(rig, "", lmedge={"node": "a"} if settings is PROBES else {})
    await until(lambda: rig.traces())
    assert (await probed(rig), list(other.requests)) == ([], [])
