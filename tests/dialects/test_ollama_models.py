"""The cluster as one Ollama server: its lists, descriptions, loads and unloads."""

import re

import ollama
import pytest

from lmedge_lab.standin import Replay
from lmedge_proxy.backends.ollama.listing import without_folders
from tests.dialects.ollama_client import client
from tests.queueing import held
from tests.rig import user

TAG, SEEING, THINKING, EMBEDDER = "llama3.2:3b", "gemma3:4b", "qwen3:4b", "nomic-embed-text:latest"
KEYS = [
    {"name": "boss", "key": "boss-key", "admin": True},
    {"name": "guest", "key": "guest-key", "models": [TAG, SEEING]},
]


def resident(standin):
    return sorted(runner.tag.name for runner in standin.runners.resident())


async def load_on(rig, name, tag):
    await rig.post("/api/chat", {"authorization": "Bearer boss-key"}, model=tag, messages=[], lmedge={"node": name})


async def is_cold(rig, tag):
    """As LMEdge sees it, for each node."""
    return [bool(candidate["cost"]["load_s"]) for candidate in (await rig.explain("Hello", tag))["candidates"]]


async def test_only_the_root_needs_no_key(node, proxy):
    rig = await proxy(await node(TAG), keys=KEYS)
    assert (await rig.http.get("/")).text == "Ollama is running"
    head = await rig.http.head("/")
    assert (head.status_code, head.content) == (200, b"")
    for route in ("GET version", "GET tags", "GET ps", "POST show", "POST chat", "POST generate", "POST pull"):
        method, path = route.split()
        response = await rig.http.request(method, f"/api/{path}", json={"model": TAG})
        assert (response.status_code, "API key" in response.json()["error"]) == (401, True), route
    for path in ("version", "tags"):
        assert (await rig.http.head(f"/api/{path}", headers={"x-api-key": "guest-key"})).status_code == 200


async def test_the_list_has_auto_first_and_each_tag_of_a_healthy_node_once(stack, node, proxy):
    rig = await proxy(await node(TAG, EMBEDDER), await node(TAG, SEEING), aliases={"writer": TAG}, discovery_s=0.05)
    sdk = await client(stack, rig)
    listed = (await sdk.list()).models
    assert listed[0].model == "auto:latest"
    assert sorted(entry.model for entry in listed if entry.size) == [SEEING, TAG, EMBEDDER]
    assert "writer:latest" in [entry.model for entry in listed]
    for entry in listed:
        assert re.fullmatch("[0-9a-f]{64}", entry.digest)
        assert (await sdk.show(entry.model)).capabilities
    assert (await sdk.chat(listed[0].model, user("Hello"))).done
    await rig.nodes[1].stop()
    await rig.until_status(lambda status: not all(each["healthy"] for each in status["nodes"]))
    assert SEEING not in [entry.model for entry in (await sdk.list()).models]


async def test_a_tag_is_shown_as_its_node_shows_it_less_the_paths(node, proxy):
    rig = await proxy(await node(TAG), aliases={"writer": TAG})
    own = (await rig.http.post(f"{rig.node.url}/api/show", json={"model": TAG})).json()
    assert "/models/blobs/" in own["modelfile"]
    own["modelfile"] = own["modelfile"].replace("/models/blobs/", "")
    for asked in ({"model": TAG.upper()}, {"name": "writer", "verbose": True}):
        assert (await rig.http.post("/api/show", json=asked)).json() == own


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        (
            "FROM C:\\Users\\Ann Lee\\.ollama\\blobs\\sha256-ab\nADAPTER /a/sha256:cd",
            "FROM sha256-ab\nADAPTER sha256:cd",
        ),
        ("/home/ann/model.gguf", "model.gguf"),
        ("# FROM hf.co/ann/model:Q4\nSYSTEM /a/b", "# FROM hf.co/ann/model:Q4\nSYSTEM /a/b"),
    ],
)
def test_only_folders_are_taken_out(text, kept):
    assert without_folders(text) == kept


async def test_a_tag_is_shown_while_any_of_its_nodes_answers(stack, node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=60)
    sdk = await client(stack, rig)
    await rig.nodes[1].stop()
    assert (await sdk.show(TAG)).template
    await rig.node.stop()
    for name, status in ((TAG, 503), ("", 400)):
        assert (await rig.http.post("/api/show", json={"model": name})).status_code == status


async def test_auto_can_do_what_the_tags_of_its_key_can(stack, node, proxy):
    rig = await proxy(await node(TAG, SEEING, THINKING, EMBEDDER), keys=KEYS, routing={"max_context": 9000})
    boss, guest = [await client(stack, rig, key["key"]) for key in KEYS]
    shown = await boss.show("auto")
    assert shown.capabilities == ["completion", "tools", "vision", "thinking"]
    assert shown.modelinfo[f"{shown.modelinfo['general.architecture']}.context_length"] == 9000
    shown = await guest.show("auto")
    assert (shown.capabilities, THINKING in shown.modelfile) == (["completion", "tools", "vision"], False)

    await boss.generate(THINKING)
    assert sorted(entry.model for entry in (await guest.list()).models if entry.size) == [SEEING, TAG]
    assert (await guest.ps()).models == []
    for name, status in ((THINKING, 403), ("nope", 404)):
        for refused in (guest.show(name), guest.generate(name), guest.generate(name, keep_alive=0)):
            with pytest.raises(ollama.ResponseError) as refusal:
                await refused
            assert refusal.value.status_code == status
    assert resident(rig.node) == [THINKING]


async def test_a_load_is_placed_and_traced_and_the_next_chat_finds_it(stack, node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=60)
    sdk = await client(stack, rig)
    reply = await sdk.generate("auto", keep_alive=-1, options={"num_ctx": 8192})
    assert (reply.model, reply.done_reason, reply.response) == (TAG, "load", "")
    [loaded] = (await sdk.ps()).models
    assert (loaded.model, loaded.context_length, loaded.expires_at.year > 2200) == (TAG, 8192, True)
    await sdk.chat(TAG, user("Hello"))
    assert [load for each in rig.nodes for load in each.loads] == [(TAG, 8192)]
    assert [(t["source"], t["outcome"]) for t in await rig.traces()] == [("live", "ok"), ("load", "ok")]


async def test_a_load_of_what_is_loaded_leaves_a_conversation_its_place(rig):
    talk = [{"role": "system", "content": "The tide comes in and goes out. " * 100}, *user("Hello")]
    await rig.chat(talk)
    await rig.post("/api/chat", messages=[])
    other = [talk[0] | {"content": talk[0]["content"].lower()}, talk[1]]
    cached, fresh = [(await rig.post("/lmedge/v1/explain", messages=m)).json()["candidates"][0] for m in (talk, other)]
    assert cached["cost"]["prefill_s"] < fresh["cost"]["prefill_s"] / 2


async def test_an_embedding_model_is_unloaded_but_not_loaded_by_generate_as_in_ollama(stack, rig):
    sdk = await client(stack, rig)
    with pytest.raises(ollama.ResponseError, match="does not support") as refusal:
        await sdk.generate(EMBEDDER)
    assert refusal.value.status_code == 400
    await rig.http.post(f"{rig.node.url}/api/embed", json={"model": EMBEDDER, "input": "tide"})
    assert resident(rig.node) == [EMBEDDER]
    assert ((await sdk.generate(EMBEDDER, keep_alive=0)).done_reason, resident(rig.node)) == ("unload", [])


@pytest.mark.parametrize("zero", [0, "0", "0m0s"])
async def test_an_unload_reaches_every_node_that_holds_the_tag(stack, node, proxy, zero):
    rig = await proxy(*[await node(TAG, SEEING) for _ in range(3)], discovery_s=60)
    sdk = await client(stack, rig)
    for name, tag in (("a", TAG), ("b", TAG), ("b", SEEING)):
        await load_on(rig, name, tag)
    _, both = (await rig.get("/api/ps"))["models"]
    assert (both["lmedge"]["nodes"], both["size"]) == (["a", "b"], 2 * rig.node.runners.resident()[0].memory_bytes)
    assert await is_cold(rig, TAG) == [False, False, True]
    assert (await sdk.chat(TAG, keep_alive=zero)).done_reason == "unload"
    assert await is_cold(rig, TAG) == [True] * 3
    assert ([resident(each) for each in rig.nodes], len(rig.nodes[2].requests)) == ([[], [SEEING], []], 0)


async def test_only_an_admin_unloads_all_of_auto_or_on_one_node(stack, node, proxy):
    rig = await proxy(await node(TAG, SEEING), await node(TAG), keys=KEYS)
    boss, guest = [await client(stack, rig, key["key"]) for key in KEYS]
    for name, tag in (("a", TAG), ("a", SEEING), ("b", TAG)):
        await load_on(rig, name, tag)
    with pytest.raises(ollama.ResponseError, match="admin key"):
        await guest.generate("auto", keep_alive=0)
    for key, status in (("guest-key", 403), ("boss-key", 200)):
        response = await rig.post("/api/generate", {"x-api-key": key, "x-lmedge-node": "b"}, keep_alive=0)
        assert response.status_code == status
    assert response.json()["lmedge"]["unloaded"] == [{"node": "b", "model": TAG}]
    assert [resident(each) for each in rig.nodes] == [[SEEING, TAG], []]
    await boss.generate("auto", keep_alive=0)
    assert resident(rig.node) == []


async def test_an_unload_neither_waits_for_a_running_answer_nor_cuts_it(stack, rig):
    sdk = await client(stack, rig)
    running, hold = await held(rig.node, rig.chat())
    assert (await sdk.generate(TAG, keep_alive=0)).done_reason == "unload"
    assert [entry.model for entry in (await sdk.ps()).models] == [TAG]
    hold.release()
    assert (await running).choices[0].finish_reason == "stop"
    assert (await sdk.ps()).models == []


async def test_an_unload_that_a_node_refuses_is_an_error(stack, rig):
    await load_on(rig, "a", TAG)
    rig.node.script(Replay(500, {"content-type": "application/json"}, [b'{"error":"not now"}']))
    with pytest.raises(ollama.ResponseError, match=r"may still be loaded\. Node a .*not now"):
        await (await client(stack, rig)).generate(TAG, keep_alive=0)


async def test_a_chat_with_keep_alive_0_is_known_to_leave_nothing_loaded(node, proxy):
    rig = await proxy(await node(TAG), discovery_s=60)
    await rig.post("/api/chat", keep_alive=0)
    assert await is_cold(rig, TAG) == [True]


async def test_managing_models_is_refused(stack, rig, tmp_path):
    sdk = await client(stack, rig)
    (blob := tmp_path / "blob").write_bytes(b"GGUF")
    calls = sdk.push(TAG), sdk.create("x", from_=TAG), sdk.copy(TAG, "x"), sdk.delete(TAG)
    for call in (*calls, sdk.create_blob(blob)):
        with pytest.raises(ollama.ResponseError, match="on a node itself") as refusal:
            await call
        assert refusal.value.status_code == 403


async def test_lmedge_does_not_take_another_lmedge_for_a_node(rig, proxy):
    [listed] = (await (await proxy(rig.url)).status())["nodes"]
    assert listed["fault"].startswith("is LMEdge, not Ollama")
