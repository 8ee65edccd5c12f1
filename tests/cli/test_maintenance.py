"""`lmedge keys`, `drain`, `resume` and `usage`, as their user runs them."""

import asyncio
import json
import stat
from pathlib import Path

import httpx

from tests.queueing import held
from tests.rig import until, user

TAG = "llama3.2:3b"


async def chat(url, key=""):
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=60) as http:
        body = {"model": TAG, "messages": user("Hello")}
        return (await http.post(f"{url}/v1/chat/completions", json=body, headers={"x-api-key": key})).status_code


async def test_the_first_key_does_not_lock_its_owner_out(lmedge, node):
    server = await lmedge.start("serve", "--node", (await node(TAG)).url, "--data-dir", "elsewhere")
    at = "--url", server.url
    assert (await lmedge.run("keys", "add", "a/b", *at))[0] == 2
    assert await chat(server.url) == 200

    key = json.loads((await lmedge.run("keys", "add", "ann", "--json", *at))[1])["key"]
    assert [await chat(server.url, each) for each in ("", key)] == [401, 200]
    await lmedge.run("keys", "add", "bo", "--data-dir", "another", "--port", server.url.rpartition(":")[2])
    assert (await lmedge.run("status", "--port", server.url.rpartition(":")[2]))[0] == 0
    saved = Path("config/lmedge/command_keys.json")
    assert (stat.S_IMODE(saved.stat().st_mode), key in saved.read_text()) == (0o600, False)
    _, listing = await lmedge.run("keys", "list", *at)
    assert [line.split()[:2] for line in listing.splitlines()[1:]] == [["ann", "no"], ["lmedge-commands", "yes"]]

    _, table = await lmedge.run("usage", "--csv", "--since", "1h", *at)
    assert sorted(line.split(",")[:2] for line in table.splitlines()) == [["", "1"], ["ann", "1"], ["key", "requests"]]
    _, own = await lmedge.run("usage", "--json", "--key", key, *at)
    assert [row["key"] for row in json.loads(own)["data"]] == ["ann"]
    _, from_folder = await lmedge.run("usage", "--by", "model", "--data-dir", "elsewhere")
    assert from_folder.splitlines()[1].split()[:3] == [TAG, "2", "0"]

    assert (await lmedge.run("keys", "revoke", "ann", *at))[0] == 0
    assert [await chat(server.url, each) for each in ("", key)] == [401, 401]


async def test_a_server_follows_the_keys_in_its_data_folder(lmedge, node):
    ann = json.loads((await lmedge.run("keys", "add", "ann", "--json", "--data-dir", "data"))[1])["key"]
    server = await lmedge.start("serve", "--node", (await node(TAG)).url)
    assert "API key:  needed" in server.banner
    assert await chat(server.url, ann) == 200
    assert (await lmedge.run("status", "--url", server.url))[0] == 0
    await lmedge.run("keys", "revoke", "ann", "--data-dir", "data")

    async def is_refused():
        return await chat(server.url, ann) == 401

    await until(is_refused)


async def test_drain_waits_for_the_running_answer(lmedge, node, proxy):
    rig = await proxy(await node(TAG))
    answer, hold = await held(rig.node, rig.chat())
    draining = await lmedge.spawn("drain", "a", "--wait", "--url", rig.url)
    assert f"No other node in use has {TAG}" in (await draining.stdout.readline()).decode()
    assert "Waiting for the 1 under way" in (await draining.stdout.readline()).decode()
    assert "DRAINED, Ollama" in (await lmedge.run("status", "--url", rig.url))[1]
    assert draining.returncode is None
    hold.release()
    await asyncio.gather(answer, draining.wait())
    assert (draining.returncode, "a is drained, and idle" in (await draining.stdout.read()).decode()) == (0, True)
    assert json.loads((await lmedge.run("resume", "a", "--json", "--url", rig.url))[1])["drained"] is False
    status, output = await lmedge.run("drain", "nowhere", "--url", rig.url)
    assert (status, "There is no node 'nowhere'. The nodes are a." in output) == (1, True)
