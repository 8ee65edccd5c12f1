"""A node that gets a new name keeps its measured speeds and its history."""

import sqlite3
from contextlib import closing

import pytest

from lmedge_lab.devices import Device
from lmedge_proxy.registry import node_names
from tests.rig import until

TAG = "llama3.2:3b"
QUICK = Device("quick", 4_000, 1e6, 1e4, memory_gb=64)


async def speeds(rig):
    return {node["name"]: node["tags"][0]["decode_tokens_s"] for node in (await rig.status())["nodes"]}


async def history(rig):
    return {row["node"]: row["requests"] for row in (await rig.get("/lmedge/v1/usage", by="node"))["data"]}


async def comes_to(rig, wanted):
    async def holds():
        return await history(rig) == wanted

    await until(holds)


@pytest.mark.parametrize("first_name", ["desk", ""])
async def test_after_a_restart(node, started, tmp_path, monkeypatch, first_name):
    monkeypatch.setattr(node_names, "_BATCH_ROWS", 2)
    ollama, text = await node(TAG, device=QUICK), {"registry": {"store_text": True}}
    async with started((ollama, {"name": first_name or None}), **text) as rig:
        for _ in range(5):
            await rig.chat('Quote {"node":"desk"}')
        [measured] = (await speeds(rig)).values()
    if not first_name:
        # The first release recorded no URLs.
        with closing(sqlite3.connect(tmp_path / "data/registry.sqlite3")) as db, db:
            db.execute("DELETE FROM node_names")

    for name in ('the "büro"', "attic"):
        async with started((ollama, {"name": name}), **text) as rig:
            assert await speeds(rig) == {name: pytest.approx(measured, rel=0.01)}
            await comes_to(rig, {name: 5})
            traces = await rig.traces(node=name)
            assert [(each["node"], each["placement"]["candidates"][0]["node"]) for each in traces] == [(name, name)] * 5
            assert traces[0]["prompt"][0]["text"] == 'Quote {"node":"desk"}'


async def test_a_name_that_is_still_in_use_keeps_its_own(node, started):
    old, new = await node(TAG, device=QUICK), await node(TAG)
    async with started((old, {"name": "desk"})) as rig:
        await rig.chat()
    async with started((old, {"name": "spare"}), (new, {"name": "desk"})) as rig:
        assert ((await speeds(rig))["spare"], await history(rig)) == (None, {"desk": 1})
