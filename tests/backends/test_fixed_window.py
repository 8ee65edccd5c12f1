"""A second kind of server needs its own code and one line in the registration, and nothing else."""

import json

import pytest
from aiohttp.test_utils import TestServer
from msgspec.structs import replace

from lmedge_proxy.backends.registration import BACKENDS
from lmedge_router.state.changes import TagsListed
from tests.backends.toy import Toy, toy_server
from tests.builders import make_tag
from tests.rig import picture, user

TAG, ANSWER = "llama3.2:3b", "tick " * 40


@pytest.fixture
async def toy(stack):
    BACKENDS.insert(0, Toy)
    stack.callback(BACKENDS.remove, Toy)
    prompts = []
    server = await stack.enter_async_context(TestServer(toy_server(TAG, 1_000, prompts)))
    return f"http://127.0.0.1:{server.port}", prompts


@pytest.mark.parametrize("stream", [False, True])
async def test_each_dialect_is_answered(toy, proxy, stream):
    rig = await proxy(toy[0])
    for path, fields in (
        ("/v1/chat/completions", {"model": "auto"}),
        ("/v1/completions", {"prompt": "Hello"}),
        ("/v1/responses", {"input": "Hello"}),
        ("/v1/messages", {"max_tokens": 99}),
        ("/api/chat", {"keep_alive": 0, "options": {"num_ctx": 8_192}}),
    ):
        reply = await rig.post(path, stream=stream, **fields)
        assert (reply.status_code, reply.text.count("tick ") >= 40) == (200, True), reply.text
    assert {(each["placement"]["cold"], each["placement"]["window"]) for each in await rig.traces()} == {(False, 1_000)}


async def test_its_model_counts_as_loaded_from_the_start(toy, proxy):
    rig = await proxy(toy[0])
    assert [tag["resident_window"] for tag in (await rig.status())["nodes"][0]["tags"]] == [1_000]
    assert (await rig.chat()).choices[0].message.content == ANSWER


async def test_the_window_is_a_hard_limit_and_a_longer_prompt_goes_to_ollama(toy, node, proxy):
    url, prompts = toy
    rig = await proxy(url, await node(TAG))
    assert (await rig.chat("word " * 5_000)).lmedge["node"] == "b"
    refused = await rig.post(messages=user("word " * 5_000), lmedge={"node": "a"})
    assert (refused.json()["error"]["code"], prompts) == ("context_length_exceeded", [])
    assert (await rig.chat()).lmedge["node"] == "a"


async def test_its_faults_are_retried_elsewhere_and_open_its_breaker(toy, node, proxy):
    rig = await proxy(toy[0], await node(TAG), discovery_s=600)
    assert (await rig.chat("Please fail")).lmedge["node"] == "b"
    assert (toy[1], await rig.taken_out()) == (["Please fail"], ["a"])


async def test_what_it_cannot_do_is_left_out_or_refused_with_the_reason(toy, proxy):
    rig = await proxy(toy[0])
    await rig.chat([*picture(), {"role": "assistant", "content": "A dot."}, *user("Thanks")])
    assert "[image omitted]" in toy[1][0]
    assert TAG in [model["name"] for model in (await rig.get("/api/tags"))["models"]]
    assert (await rig.post("/api/show")).json()["model_info"]["unknown.context_length"] == 1_000
    assert "cannot unload" in (await rig.http.post("/api/generate", json={"model": TAG, "keep_alive": 0})).text


async def test_an_answer_that_ends_early_is_an_error_even_if_the_reader_says_nothing(toy, proxy):
    rig = await proxy(toy[0])
    assert "before it was complete" in (await rig.post(messages=user("break"))).json()["error"]["message"]


async def test_a_backends_mistakes_stay_with_its_own_node(toy, node, proxy, monkeypatch):
    async def recognises(self):
        return json.loads(await self._http.ask("/toy" if self._node.name == "a" else "/"))

    async def list_tags(self, cloud_models):
        return TagsListed([replace(make_tag("m:1b"), parameters=0)])

    monkeypatch.setattr(Toy, "recognises", recognises)
    monkeypatch.setattr(Toy, "list_tags", list_tags)
    rig = await proxy(toy[0], await node(TAG))
    assert [each["healthy"] for each in (await rig.status())["nodes"]] == [False, True]
    assert (await rig.chat(model="auto")).lmedge["node"] == "b"
