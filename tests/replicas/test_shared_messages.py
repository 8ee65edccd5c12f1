"""Health, affinity and digests, between replicas on a real server."""

from contextlib import AsyncExitStack

import pytest
from msgspec.structs import replace

from lmedge.server.wiring import serving
from lmedge_config.schema import NodeSettings, Settings
from lmedge_lab.standin.script import Fault
from lmedge_proxy.embedding.digests import Source
from tests.rig import TIDE, until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG, EMBEDDER = "llama3.2:3b", "nomic-embed-text:latest"


@pytest.fixture
def common(redis_server):
    return {"redis": f"redis://127.0.0.1:{redis_server.port}", "discovery_s": 600}


@pytest.fixture
async def listener(common, tmp_path):
    """A replica that serves nothing, so that all it knows of requests has come through Redis."""
    async with AsyncExitStack() as stack:

        async def start(*nodes):
            listed = tuple(NodeSettings(url=node.url, name=chr(97 + i)) for i, node in enumerate(nodes))
            settings = replace(Settings(**common), nodes=listed, port=0, data_dir=str(tmp_path / "listener"))
            return (await stack.enter_async_context(serving(settings))).proxy

        yield start


async def test_an_open_breaker_and_its_closing_hold_on_all(node, proxy, listener, common):
    nodes = await node(TAG), await node(TAG)
    rig, other = await proxy(*nodes, **common), await listener(*nodes)
    breaker = other.dispatcher.cluster.nodes["a"].breaker
    rig.node.script(Fault("status"))
    assert (await rig.chat()).lmedge["node"] == "b"
    await until(lambda: breaker.reason(TAG))
    assert (await rig.post(lmedge={"node": "a"})).status_code == 200
    await until(lambda: not breaker.length_s(TAG))


async def test_a_new_replica_knows_where_conversations_were(node, proxy, listener, common):
    ollama = await node(TAG)
    rig = await proxy(ollama, **common)
    context = (await rig.http.post("/api/generate", json={"model": TAG, "prompt": "Hi", "stream": False})).json()
    [call] = (await rig.chat(tools=[TIDE], tool_choice="required")).choices[0].message.tool_calls
    conversations = (await listener(ollama)).dispatcher.cluster.history.conversations
    assert conversations.tag_of_context(tuple(context["context"])) == TAG
    assert conversations.tag_that_called([call.id], ()) == TAG
    assert conversations.caches["a", TAG].oldest_in_slots.hashes


async def test_a_replica_that_never_saw_the_first_node_uses_its_digest(node, proxy, listener, common):
    nodes = await node(EMBEDDER), await node(EMBEDDER)
    rig = await proxy(*nodes, **common)
    await rig.sdk.embeddings.create(model=EMBEDDER, input="Hello")
    await nodes[0].stop()
    other = await listener(*nodes)
    digest = other.dispatcher.cluster.tags[EMBEDDER].digest
    assert await other.embeddings.digests.choose(EMBEDDER) == (Source("a", digest), None)
