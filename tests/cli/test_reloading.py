"""A server in this process follows its settings file."""

import asyncio
import dataclasses
import random
from pathlib import Path

import httpx
import pytest
import yaml
from msgspec.structs import replace

from lmedge.server import reloading
from lmedge.server.background import in_background
from lmedge.server.settings_source import SettingsSource
from lmedge.server.wiring import serving
from lmedge_config.loading import load_settings
from lmedge_lab.devices import INSTANT
from tests.queueing import held, queued
from tests.rig import Rig, until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"
FILE = Path("lmedge.yaml")
KEYS = [{"name": "admin", "key": "secret-one", "admin": True}]


def named(**nodes):
    return [{"name": name, "url": node.url} for name, node in nodes.items()]


class Following(Rig):
    proxy = None

    def reloads(self):
        value = self.proxy.metrics.registry.get_sample_value
        return sum(value("lmedge_settings_reloads_total", {"outcome": outcome}) for outcome in ("ok", "refused"))

    async def after(self, change):
        """The fault that the change leaves, if any."""
        before = self.reloads()
        change()
        await until(lambda: self.reloads() > before)
        return "".join((await self.status())["faults"])

    async def reload(self, **settings):
        def rename_into_place():
            Path("new.yaml").write_text(yaml.safe_dump(settings))
            Path("new.yaml").replace(FILE)

        return await self.after(rename_into_place)


@pytest.fixture
def follow(stack, monkeypatch):
    monkeypatch.setattr(reloading, "_POLL_S", 0.02)

    async def start(node_flag=(), flags=None, **settings):
        if settings:
            FILE.write_text(yaml.safe_dump(settings))
        flags = {"port": 0, "data_dir": "data", **(flags or {})}
        source = SettingsSource(None, lambda: load_settings(None, node_flag, flags))
        server = await stack.enter_async_context(serving(source.first))
        await stack.enter_async_context(in_background(reloading.follow_settings(source, server.proxy, asyncio.Event())))
        http = httpx.AsyncClient(
            base_url=server.url, trust_env=False, verify=False, headers={"x-api-key": "secret-one"}
        )
        rig = Following(server.url, [], None, await stack.enter_async_context(http))
        rig.proxy = server.proxy
        return rig

    return start


@pytest.mark.parametrize("policy", ["lmedge", "least-connections"])
async def test_a_removed_node_finishes_its_stream_and_its_queue_moves_on(node, follow, policy):
    a, b = await node(TAG), await node(TAG)
    rig = await follow(nodes=named(a=a))
    stream, hold = await held(a, rig.events())
    [waiting] = await queued(rig, rig.post())
    assert await rig.reload(nodes=named(b=b), routing={"policy": policy}) == ""
    assert (await waiting).json()["lmedge"]["node"] == "b"
    hold.release()
    *_, last, done = await stream
    assert (last["lmedge"]["node"], done) == ("a", "[DONE]")
    await rig.until_status(lambda s: [n["name"] for n in s["nodes"]] == ["b"], running=0, waiting=0, policy=policy)


async def test_no_request_fails_while_nodes_and_policies_change(node, follow, redis_url):
    nodes = named(a=await node(TAG), b=await node(TAG), c=await node(TAG))
    rig, chance = await follow(nodes=nodes, redis=redis_url), random.Random(1)
    statuses, changing = [], True

    async def ask():
        while changing:
            statuses.append((await rig.post(max_tokens=3)).status_code)

    async with asyncio.TaskGroup() as clients:
        for _ in range(4):
            clients.create_task(ask())
        for policy in ("paper", "bilp", "random", "load-aware", "least-connections", "lmedge"):
            routing, some = {"policy": policy, "epochs": "events"}, chance.sample(nodes, chance.randint(1, 2))
            assert await rig.reload(nodes=some, slots=chance.randint(1, 3), routing=routing, redis=redis_url) == ""
        changing = False
    assert set(statuses) == {200}
    await rig.until_status(running=0, waiting=0)


async def test_slots_grow_and_shrink_under_running_streams(node, follow):
    a = await node(TAG, device=dataclasses.replace(INSTANT, slots=2))
    rig = await follow(nodes=named(a=a))
    first, first_hold = await held(a, rig.post())
    holding = asyncio.create_task(held(a, rig.post()))
    await rig.until_status(waiting=1)
    await rig.reload(nodes=named(a=a), slots=2)
    second, second_hold = await holding
    await rig.reload(nodes=named(a=a), slots=1)
    [third] = await queued(rig, rig.post())
    first_hold.release()
    await rig.until_status(running=1, waiting=1)
    second_hold.release()
    assert [(await reply).status_code for reply in (first, second, third)] == [200] * 3


async def test_what_was_learned_survives_a_new_address_or_name(node, follow):
    a, moved = await node(TAG), await node(TAG, "gemma2:2b")
    rig = await follow(nodes=named(a=a))
    await rig.post()
    speed = rig.proxy.dispatcher.cluster.nodes["a"].speed
    await rig.reload(nodes=named(a=moved))
    await rig.until_status(lambda status: len(status["nodes"][0]["tags"]) == 2)
    await rig.reload(nodes=named(renamed=moved))
    assert (await rig.post()).json()["lmedge"]["node"] == "renamed"
    assert (len(a.requests), len(moved.requests)) == (1, 1)
    assert rig.proxy.dispatcher.cluster.nodes["renamed"].speed is speed


async def test_a_file_that_appears_later_is_used_but_flags_beat_it(node, follow, caplog):
    a = await node(TAG)
    rig = await follow([a.url], {"policy": "random"})
    for _ in range(3):
        await rig.post()
    more = {"cache": {"enabled": True}, "registry": {"max_traces": 1}, "redis": "127.0.0.1:1"}
    assert await rig.reload(keys=KEYS, aliases={"mine": TAG}, routing={"policy": "paper"}, **more) == ""
    assert (await rig.post(headers={"x-api-key": "other"})).status_code == 401
    assert [(await rig.post(model="mine", temperature=0)).json()["model"] for _ in range(2)] == [TAG] * 2
    assert [trace["source"] for trace in await rig.traces()] == ["cache"]
    await rig.until_status(policy="random", buffer="in-process")
    assert "Restart LMEdge to change redis" in caplog.text


async def test_a_swapped_link_is_a_change(node, follow):
    a = await node(TAG)
    for policy in ("random", "load-aware"):
        Path(policy).mkdir()
        (Path(policy) / FILE).write_text(yaml.safe_dump({"nodes": named(a=a), "routing": {"policy": policy}}))
    Path("..data").symlink_to("random")
    Path("..new").symlink_to("load-aware")
    FILE.symlink_to("..data" / FILE)
    rig = await follow()
    await rig.after(lambda: Path("..new").replace("..data"))
    assert (await rig.status())["policy"] == "load-aware"


async def test_a_bad_file_keeps_the_old_settings_and_the_keys(node, follow, caplog):
    nodes = named(a=await node(TAG))
    rig = await follow(nodes=nodes, keys=KEYS)
    start = yaml.safe_dump({"nodes": nodes})
    for change, fault in [
        (lambda: FILE.write_text(start + "keys: [{name: a"), "not valid YAML"),
        (lambda: FILE.write_text(start + "slotz: 2"), "unknown key slotz"),
        (lambda: FILE.write_text(start), "has lost its keys"),
        (lambda: FILE.write_text(start + "keys:\n"), "has lost its keys"),
        (lambda: FILE.write_text("# nothing\n"), "missing or empty"),
        (FILE.unlink, "missing or empty"),
    ]:
        assert fault in await rig.after(change)
        assert fault in caplog.text
        assert (await rig.post(headers={"x-api-key": "other"})).status_code == 401
    assert "lmedge_settings_up 0.0" in (await rig.http.get("/metrics")).text
    assert await rig.reload(nodes=nodes, keys=[]) == ""
    assert (await rig.post(headers={"x-api-key": "other"})).status_code == 200
    assert "lmedge_settings_up 1.0" in (await rig.http.get("/metrics")).text


async def test_the_last_key_is_judged_by_the_host_in_force(node, follow):
    nodes = named(a=await node(TAG))
    rig = await follow(nodes=nodes, keys=KEYS)
    # As if it had been started so, without opening a port to the network.
    cluster = rig.proxy.dispatcher.cluster
    cluster.settings = replace(cluster.settings, host="0.0.0.0")
    assert "listening on 0.0.0.0" in await rig.reload(nodes=nodes, host="127.0.0.1", keys=[])
    assert (await rig.post(headers={"x-api-key": "other"})).status_code == 401
    assert await rig.reload(nodes=nodes, keys=[], access={"allow_no_keys": True}) == ""


async def test_a_new_variable_says_why_it_cannot_be_reloaded(follow, node):
    nodes = named(a=await node(TAG))
    rig = await follow(nodes=nodes, keys=KEYS)
    fault = await rig.reload(nodes=nodes, keys=[*KEYS, {"name": "bo", "key": "${BOS_KEY}"}])
    assert "uses ${BOS_KEY}" in fault
    assert "cannot see a variable that was set after it started: restart it" in fault


async def test_issued_keys_a_drain_and_history_outlast_a_reload_that_renames_the_node(follow, node):
    ollama = await node(TAG)
    rig = await follow(nodes=named(a=ollama))
    rig.http.headers["x-api-key"] = (await rig.http.post("/lmedge/v1/keys", json={"name": "me", "admin": True})).json()[
        "key"
    ]
    await rig.post()
    await rig.http.post("/lmedge/v1/nodes/a/drain")
    assert await rig.reload(nodes=named(attic=ollama)) == ""
    assert [(each["name"], each["drained"]) for each in (await rig.status())["nodes"]] == [("attic", True)]
    assert (await rig.post(headers={"x-api-key": "wrong"})).status_code == 401
    await until(lambda: rig.traces(node="attic"))
