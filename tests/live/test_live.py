"""Against a real Ollama: the tests' own, or the one that LMEDGE_TEST_OLLAMA names, with whatever models it has.

These tests check the protocol, never the quality of an answer, and use the smallest tag that will do.
"""

import asyncio
import json
import os
import re

import anthropic
import ollama
import openai
import pytest

from tests.rig import TIDE, picture, until, user

USERS_URL = os.environ.get("LMEDGE_TEST_OLLAMA")
QUESTION = "What is the capital of France?"
BRIEF = {"temperature": 0, "seed": 1, "max_tokens": 16, "reasoning_effort": "none"}


@pytest.fixture
def url(request):
    return USERS_URL or request.getfixturevalue("ollama_url")


@pytest.fixture
def narrow_url(request):
    """A prompt that outgrows Ollama's usual window takes minutes on one core, so this server has a small window."""
    return USERS_URL or request.getfixturevalue("private_ollama")(OLLAMA_CONTEXT_LENGTH=128).url


@pytest.fixture
async def rig(proxy, url):
    return await ready_rig(proxy, url)


async def ready_rig(proxy, url):
    rig = await proxy(url, routing={"max_context": 8_192, "max_wait_s": 800})
    await rig.until_status(ready=True)
    return rig


async def smallest(rig, ability="completion"):
    tags = [
        tag for tag in (await rig.status())["nodes"][0]["tags"] if {ability, "completion"} <= set(tag["capabilities"])
    ]
    if not tags:
        pytest.skip(f"the server has no model with the capability {ability}")
    # For plain chat, a tag that is no more than that, and not so quantized that it babbles.
    return min(
        tags, key=lambda t: (t["parameters"], len(t["capabilities"]), "Q2" in t["quantization"], t["file_bytes"])
    )


async def resident_window(rig, name):
    return next((entry["context_length"] for entry in (await rig.get("/api/ps"))["models"] if entry["name"] == name), 0)


async def is_unloaded(rig, name):
    return not await resident_window(rig, name)


@pytest.fixture
async def model(rig):
    return (await smallest(rig))["name"]


async def test_auto_answers_and_leaves_ollamas_timings_in_the_trace(rig):
    reply = await rig.chat(QUESTION, "auto:fast", **BRIEF)
    assert reply.model in [listed.id async for listed in rig.sdk.models.list()]
    seen = (await rig.get(f"/lmedge/v1/traces/{reply.id}"))["observations"]
    assert seen["response_tokens"] == reply.usage.completion_tokens > 0
    assert seen["decode_s"] > 0


async def test_a_stream_ends_at_its_limit(rig, model):
    fields = BRIEF | {"max_tokens": 4, "stream_options": {"include_usage": True}}
    *chunks, usage = await rig.chunks("Tell me a long story.", model, **fields)
    assert any(chunk.choices[0].delta.content for chunk in chunks)
    assert (chunks[-1].choices[0].finish_reason, usage.usage.completion_tokens) == ("length", 4)


async def test_a_schema_is_obeyed(rig, model):
    schema = {"type": "object", "properties": {"city": {"enum": ["Grüße 世界"]}}, "required": ["city"]}
    wanted = {"type": "json_schema", "json_schema": {"name": "city", "schema": schema}}
    reply = await rig.chat(QUESTION, model, **BRIEF | {"max_tokens": 100, "response_format": wanted})
    assert json.loads(reply.choices[0].message.content) == {"city": "Grüße 世界"}


@pytest.mark.parametrize("pattern", [r"^(?:\d{2}|é)-\w\.$", r"^(?!x)\S+$"])
async def test_a_pattern_or_a_large_bound_does_the_node_no_harm(rig, model, pattern):
    schema = {"type": "string", "pattern": pattern, "maxLength": 5_000}
    text = (await rig.chat(QUESTION, model, **BRIEF, extra_body={"format": schema})).choices[0].message.content
    assert "?!" in pattern or re.match(pattern, json.loads(text))
    assert not (await rig.traces())[0]["retried"]


async def test_a_template_that_gives_no_prompt_is_the_callers_mistake(rig, model):
    reply = await rig.post("/api/generate", model=model, prompt="Hello", template='{{ template "none" }}')
    assert reply.status_code == 400


async def test_the_other_dialects_stream(rig, model):
    async with (
        anthropic.AsyncAnthropic(base_url=rig.url, api_key="any", max_retries=0) as client,
        client.messages.stream(model=model, messages=user(QUESTION), max_tokens=4) as stream,
    ):
        assert (await stream.get_final_message()).usage.output_tokens
    async with ollama.AsyncClient(rig.url) as client:
        lines = await client.generate(model, QUESTION, stream=True, think=False, options={"num_predict": 4})
        assert [line async for line in lines][-1].eval_count


async def test_embeddings_are_cut_unless_that_is_refused(rig):
    tags = [tag for tag in (await rig.status())["nodes"][0]["tags"] if "embedding" in tag["capabilities"]]
    if not tags:
        pytest.skip("the server has no model with the capability embedding")
    # Cut by Ollama and turned back into text, this comes to more tokens than before.
    texts = ["Hello", "Unbelievably, 世界's naïve-tokenization... " * 100]
    body = {"model": min(tags, key=lambda tag: tag["file_bytes"])["name"], "input": texts, "options": {"num_ctx": 256}}
    assert (await rig.http.post("/api/embed", json=body | {"truncate": False})).status_code == 400
    for fields in ({}, {"truncate": True}):
        assert len((await rig.http.post("/api/embed", json=body | fields)).json()["embeddings"]) == 2


async def test_logprobs(rig, model):
    reply = await rig.chat(QUESTION, model, **BRIEF, logprobs=True, top_logprobs=2)
    assert len(reply.choices[0].logprobs.content[0].top_logprobs) == 2


async def test_a_forced_tool_call_and_its_result(rig):
    name = (await smallest(rig, "tools"))["name"]
    parameters = {"type": "object", "properties": {"port": {"enum": ["Oslo"]}}, "required": ["port"]}
    tools = [{**TIDE, "function": TIDE["function"] | {"parameters": parameters}}]
    asked = user("When is high water in Oslo?")
    reply = await rig.chat(asked, name, **BRIEF | {"max_tokens": 200}, tools=tools, tool_choice="required")
    [call] = (message := reply.choices[0].message).tool_calls
    assert (call.function.name, json.loads(call.function.arguments)) == ("tide", {"port": "Oslo"})
    result = {"role": "tool", "tool_call_id": call.id, "content": "14:05"}
    after = await rig.chat([*asked, message, result], name, **BRIEF, tools=tools)
    assert after.usage.prompt_tokens > reply.usage.prompt_tokens


async def test_reasoning(rig):
    reply = await rig.chat(QUESTION, (await smallest(rig, "thinking"))["name"], **BRIEF | {"reasoning_effort": "low"})
    assert reply.choices[0].message.reasoning


# None of the tests' own models can see.
if USERS_URL:

    async def test_an_image(rig):
        assert (await rig.chat(picture(), (await smallest(rig, "vision"))["name"], **BRIEF)).usage.completion_tokens


async def test_a_long_prompt_is_not_cut_and_its_window_is_kept(proxy, narrow_url):
    rig = await ready_rig(proxy, narrow_url)
    tag = await smallest(rig)
    await rig.post("/api/chat", model=tag["name"], options={"num_predict": 1}, keep_alive=0)
    await until(lambda: is_unloaded(rig, tag["name"]))
    await rig.chat(QUESTION, tag["name"], **BRIEF)
    window = await until(lambda: resident_window(rig, tag["name"]))
    if min(tag["context_limit"], 8_192) < 2 * window:
        pytest.skip("the smallest model's window has no room to grow")
    long = "the cat sat on mat " * (window // 5 + 10)
    assert (await rig.chat(long, tag["name"], **BRIEF)).usage.prompt_tokens > window
    await rig.chat(QUESTION, tag["name"], **BRIEF)
    after, before, *_ = (trace["placement"] for trace in await rig.traces())
    assert not after["cold"]
    assert after["window"] >= before["window"]
    with pytest.raises(openai.BadRequestError) as raised:
        await rig.chat(long * 200, tag["name"], **BRIEF)
    assert raised.value.code == "context_length_exceeded"


async def test_a_client_that_leaves_frees_the_node_for_those_behind_it(rig, model):
    stream = await rig.chat("Tell me a long story.", model, **BRIEF | {"max_tokens": 2_000}, stream=True)
    await anext(stream)
    await stream.close()
    await asyncio.gather(*(rig.chat(QUESTION, model, **BRIEF) for _ in range(3)))
    assert len(await until(lambda: rig.traces(outcome="ok"))) == 3
    assert len(await rig.traces(outcome="cancelled")) == 1
