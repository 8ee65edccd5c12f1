"""Against a real llama-server, with one model and as a router, alone and beside a real Ollama."""

import asyncio
import json

import anthropic
import numpy as np
import ollama
import openai
import pytest

from tests.live.llama import FILE, TOOLS_TEMPLATE
from tests.live.models import CHAT, EMBEDDING
from tests.rig import picture, until, user

QUESTION = "What is the capital of France?"
BRIEF = {"temperature": 0, "max_tokens": 8}
HULL = {
    "type": "object",
    "properties": {"port": {"enum": ["Hull"]}},
    "required": ["port"],
    "additionalProperties": False,
}
TIDE = {"type": "function", "function": {"name": "tide", "parameters": HULL}}
STORY = "Write a long story about a lighthouse keeper."


async def ready(proxy, *nodes, **settings):
    rig = await proxy(*nodes, **settings)
    await rig.until_status(lambda status: all(node["healthy"] for node in status["nodes"]))
    return rig


async def tags_of(rig, node=0):
    return {tag["name"]: tag for tag in (await rig.status())["nodes"][node]["tags"]}


@pytest.fixture
def template(tmp_path):
    (path := tmp_path / "tools.jinja").write_text(TOOLS_TEMPLATE)
    return "--chat-template-file", path


async def test_one_model_is_described_and_timed_from_its_url_alone(proxy, llama, weights):
    rig = await ready(proxy, llama("-m", weights(), "-c", 1_024, "-np", 2).url)
    reply = await rig.chat(QUESTION, "auto", **BRIEF)
    assert ("Paris" in reply.choices[0].message.content, reply.model, reply.usage.completion_tokens) == (True, FILE, 8)
    [node] = (await rig.status())["nodes"]
    [tag] = node["tags"]
    assert (node["kind"], node["slots"], tag["slots"], tag["in_auto"]) == ("llama-server", 2, 2, True)
    assert (tag["parameters"], tag["quantization"], tag["resident_window"]) == (134_515_008, "Q8_0", 512)
    assert (tag["capabilities"], tag["decode_tokens_s"] > 0) == (["completion"], True)
    for name in (FILE, "smollm2:135m-instruct-q8_0", "auto/smollm2:135m"):
        assert (await rig.chat(QUESTION, name, max_tokens=1)).model == FILE
    # Ollama's library has that name at another quantization.
    assert "auto/smollm2:135m" in (await rig.post(model="smollm2:135m")).json()["error"]["message"]


async def test_what_it_would_drop_or_cannot_fit_is_refused_and_held_against_nobody(proxy, llama, weights):
    rig = await ready(proxy, llama("-m", weights(), "-c", 256, "-np", 1).url)
    # The last is short enough by its estimate, so that only the server's own count shows it to be too long.
    asked = {"tools": [TIDE]}, {"messages": picture()}, {"messages": user("word " * 999)}, {"messages": user("7" * 400)}
    codes = [(await rig.post(model=FILE, **fields)).json()["error"]["code"] for fields in asked]
    assert codes == ["unsupported_by_model"] * 2 + ["context_length_exceeded"] * 2
    cut = await rig.chat("7" * 205 + STORY, FILE, temperature=0)
    assert (cut.choices[0].finish_reason, "fixed window of 256" in cut.lmedge["notes"][0]) == ("length", True)
    assert await rig.taken_out() == []


async def test_tools_thinking_schemas_logprobs_and_raw_prompts(proxy, llama, weights, template):
    rig = await ready(proxy, llama("-m", weights("toy.gguf"), "-c", 1_024, "-np", 1, *template).url)
    plain = {"model": "toy.gguf", "temperature": 0, "reasoning_effort": "none"}
    asked = user("When is high water in Hull?")
    called = (await rig.chat(asked, tools=[TIDE], tool_choice="required", max_tokens=80, **plain)).choices[0]
    [call] = called.message.tool_calls
    assert (called.finish_reason, json.loads(call.function.arguments)) == ("tool_calls", {"port": "Hull"})
    result = {"role": "tool", "tool_call_id": call.id, "content": "At noon."}
    after = await rig.chat([*asked, called.message.to_dict(), result], tools=[TIDE], max_tokens=4, **plain)
    assert after.usage.prompt_tokens > 120

    wanted = {"type": "json_schema", "json_schema": {"name": "port", "schema": HULL}}
    shaped = await rig.chat(asked, response_format=wanted, max_tokens=40, **plain)
    assert json.loads(shaped.choices[0].message.content) == {"port": "Hull"}

    thought = (await rig.post("/api/chat", model="toy.gguf", think=True, stream=False, options=BRIEF)).json()["message"]
    assert (bool(thought["thinking"]), thought["content"]) == (True, "")

    choice = (await rig.chat(QUESTION, logprobs=True, top_logprobs=2, max_tokens=3, **plain)).choices[0]
    assert [len(entry.top_logprobs) for entry in choice.logprobs.content] == [2] * 3
    raw = await rig.http.post("/v1/completions", json={"model": "toy.gguf", "prompt": "1, 2, 3,", "raw": True, **BRIEF})
    assert raw.json()["choices"][0]["text"].startswith(" 4, 5")


async def test_a_sleeping_model_is_not_woken_by_polls(proxy, llama, weights):
    server = llama("-m", weights(), "-c", 256, "--sleep-idle-seconds", 1)
    await until(lambda: server.get("/props")["is_sleeping"])
    rig = await ready(proxy, server.url, discovery_s=0.05)
    for _ in range(3):
        assert (await rig.get("/api/ps"))["models"] == []
    assert (server.get("/props")["is_sleeping"], "exiting sleeping" in server.log.read_text()) == (True, False)
    assert (await rig.chat(QUESTION, FILE, **BRIEF)).usage.completion_tokens == 8
    assert "exiting sleeping" in server.log.read_text()


async def test_after_a_restart_another_model_does_not_answer_under_the_old_name(proxy, llama, weights):
    server = llama("-m", weights(), "-c", 256)
    rig = await ready(proxy, server.url, discovery_s=600)
    await rig.chat(QUESTION, FILE, max_tokens=1)
    server.stop()
    server.arguments = "-m", weights("other.gguf"), "-c", 256
    server.start()
    assert (await rig.post(model=FILE, max_tokens=1)).status_code == 404


async def test_its_key_is_asked_for_by_name(proxy, llama, weights):
    server = llama("-m", weights(), "-c", 256, "--api-key", "sesame-1234")
    other = server.url.replace("127.0.0.1", "localhost"), {"headers": {"Authorization": "Bearer sesame-1234"}}
    rig = await proxy(server.url, other)
    await rig.until_status(lambda status: status["nodes"][1]["healthy"] and "401" in status["nodes"][0]["fault"])
    assert "nodes.headers" in (await rig.status())["nodes"][0]["fault"]
    assert (await rig.chat(QUESTION, FILE, max_tokens=1)).lmedge["node"] == "b"


async def test_two_answers_that_overfill_a_shared_window_are_both_finished(proxy, llama, weights):
    rig = await ready(proxy, llama("-m", weights(), "-c", 256).url)
    asked = (rig.chunks(digit * 70 + STORY, FILE, temperature=0, max_tokens=40) for digit in "12")
    replies = await asyncio.gather(*asked)
    assert [reply[-1].choices[0].finish_reason for reply in replies] == ["length"] * 2
    assert await rig.taken_out() == []


async def test_a_router_is_polled_without_loading_and_loads_by_use(proxy, llama, weights, template):
    folder = weights().parent
    weights("other.gguf")
    server, name = llama("--models-dir", folder, "--models-max", 1, "-c", 512), FILE.removesuffix(".gguf")
    rig = await ready(proxy, server.url, discovery_s=0.05)

    def loaded():
        return [entry["id"] for entry in server.get("/v1/models")["data"] if entry["status"]["value"] != "unloaded"]

    assert {name: tag["in_auto"] for name, tag in (await tags_of(rig)).items()} == {name: True, "other": False}
    assert loaded() == []
    # Only loading it shows that its template has no tools.
    assert (await rig.post(model=name, tools=[TIDE])).json()["error"]["code"] == "unsupported_by_model"
    assert (loaded(), await rig.taken_out()) == ([name], [])

    # The router would stop the first model in mid-answer to make room for the second.
    story = await rig.chat(STORY, name, stream=True, temperature=0, max_tokens=24)
    waiting = asyncio.create_task(rig.chat(QUESTION, "other", **BRIEF))
    assert [chunk async for chunk in story][-1].choices[0].finish_reason == "length"
    assert ("Paris" in (await waiting).choices[0].message.content, loaded()) == (True, ["other"])
    other = (await tags_of(rig))["other"]
    assert (other["in_auto"], other["slots"], other["parameters"]) == (True, 4, 134_515_008)

    assert (await rig.http.post("/api/generate", json={"model": "other", "keep_alive": 0})).status_code == 200
    await until(lambda: loaded() == [])


@pytest.mark.parametrize("most", [1, 2])
async def test_a_router_never_stops_a_busy_model_for_another(proxy, llama, weights, tmp_path, most):
    files = {name: weights(f"{name}.gguf") for name in ("busy-135m", "idle-135m")}
    presets = [f"[{name}]\nmodel = {file}\nctx-size = 1024\nparallel = 2\n" for name, file in files.items()]
    presets.append(f"[minilm]\nmodel = {weights('minilm.gguf', EMBEDDING)}\nembeddings = true\n")
    (tmp_path / "presets.ini").write_text("\n".join(presets))
    rig = await ready(proxy, llama("--models-preset", tmp_path / "presets.ini", "--models-max", most).url)
    story = await rig.chat(STORY, "busy-135m", stream=True, temperature=0, max_tokens=200)
    if most == 2:
        # The busy model is now the one that was asked least recently.
        await rig.chat(QUESTION, "idle-135m", max_tokens=1)
    # Embeddings take no slot, so the scheduler does not hold this back.
    others = asyncio.gather(
        rig.sdk.embeddings.create(model="minilm", input="a"), rig.chat(QUESTION, "busy-135m", **BRIEF)
    )
    assert [chunk async for chunk in story][-1].choices[0].finish_reason in ("length", "stop")
    await others
    assert [trace["retried"] for trace in await rig.traces()] == [[]] * (2 + most)


async def test_embeddings_are_cut_to_size_and_joined_to_ollamas_only_by_the_settings(proxy, llama, weights, ollama_url):
    server = llama("-m", weights("minilm.gguf", EMBEDDING), "--embeddings", "-ub", 64, "-b", 64)
    alike = server.url.replace("127.0.0.1", "localhost"), {"models": {"minilm": {"same_as": EMBEDDING}}}
    rig = await ready(proxy, ollama_url, server.url, alike)

    async def vector(model, node, **fields):
        reply = await rig.sdk.embeddings.create(
            model=model, input="tide", extra_body={"lmedge": {"node": node}}, **fields
        )
        return np.array(reply.data[0].embedding)

    assert (await tags_of(rig, 1))["minilm.gguf"]["capabilities"] == ["embedding"]
    assert await vector(EMBEDDING, "a") @ await vector(EMBEDDING, "c") > 0.999
    short = await vector("minilm.gguf", "b", dimensions=16)
    assert (len(short), np.linalg.norm(short)) == (16, pytest.approx(1))
    with pytest.raises(openai.NotFoundError):
        await vector(EMBEDDING, "b")

    long = {"model": "minilm.gguf", "input": ["tide", "high water " * 50]}
    assert "which is 64 tokens" in (await rig.http.post("/v1/embeddings", json=long)).json()["error"]["message"]
    assert len((await rig.http.post("/api/embed", json=long)).json()["embeddings"]) == 2
    assert await rig.taken_out() == []


async def test_a_mixed_cluster_has_one_name_for_one_model_in_every_client(proxy, llama, weights, ollama_url, stack):
    rig = await ready(proxy, llama("-m", weights(), "-c", 1_024).url, ollama_url)
    native = ollama.AsyncClient(rig.url, trust_env=False)
    stack.push_async_callback(native._client.aclose)
    claude = await stack.enter_async_context(anthropic.AsyncAnthropic(base_url=rig.url, api_key="any", max_retries=0))
    names = [model.model for model in (await native.list()).models]
    assert (names.count(CHAT), FILE in names, (await tags_of(rig))[CHAT]["served_as"]) == (1, False, FILE)
    assert (await rig.chat(QUESTION, FILE, max_tokens=1)).model == CHAT

    for node in "ab":
        pin = {"x-lmedge-node": node}
        native._client.headers.update(pin)
        chunks = await rig.chunks(QUESTION, CHAT, extra_headers=pin, stream_options={"include_usage": True}, **BRIEF)
        response = await rig.sdk.responses.create(
            model=CHAT, input=QUESTION, temperature=0, max_output_tokens=16, extra_headers=pin
        )
        message = await claude.messages.create(
            model=CHAT, messages=user(QUESTION), extra_headers=pin, max_tokens=8, extra_body=BRIEF
        )
        chatted = await native.chat(CHAT, user(QUESTION), options={"temperature": 0, "num_predict": 8})
        generated = await native.generate(CHAT, QUESTION, options={"temperature": 0, "num_predict": 8})
        streamed = "".join(chunk.choices[0].delta.content or "" for chunk in chunks if chunk.choices)
        texts = streamed, response.output_text, message.content[0].text, chatted.message.content, generated.response
        assert ["Paris" in text for text in texts] == [True] * 5
        assert (chunks[-1].usage.completion_tokens, message.usage.output_tokens, chatted.eval_count) == (8, 8, 8)
        assert [trace["node"] for trace in await rig.traces(limit=5)] == [node] * 5


@pytest.mark.parametrize(("flags", "is_kept"), [((), True), (("--cache-ram", 0), False)])
async def test_it_is_learned_whether_conversations_outlast_their_slot(proxy, llama, weights, flags, is_kept):
    rig = await ready(proxy, llama("-m", weights(), "-c", 1_024, "-np", 1, *flags).url)
    chats = {word: user(f"{word} " * 150) for word in ("tide", "bees")}

    async def say(word):
        reply = await rig.sdk.chat.completions.create(model=FILE, messages=chats[word], **BRIEF)
        chats[word] += [{"role": "assistant", "content": reply.choices[0].message.content}, *user("Why?")]
        return await rig.get(f"/lmedge/v1/traces/{reply.id}")

    async def expected_prefill_s(messages):
        explained = (await rig.post("/lmedge/v1/explain", model=FILE, messages=messages)).json()
        return explained["candidates"][0]["cost"]["prefill_s"]

    *_, back = [await say(word) for word in ("tide", "bees", "tide")]
    assert (back["observations"]["cached_tokens"] > 150) == is_kept
    unseen = [*user("moon " * 150), *chats["bees"][1:]]
    assert (await expected_prefill_s(chats["bees"]) < await expected_prefill_s(unseen) / 4) == is_kept
