"""vLLM, LM Studio and servers of no known kind, against their stand-ins."""

import asyncio
import json

import pytest
from aiohttp import web

from tests.backends.standins import ANSWER, Generic, LmStudio, Swap, Vllm, chunk, error, lm_studio_model
from tests.rig import TIDE, picture, until, user

QWEN, LLAMA = "Qwen/Qwen3-8B", "meta-llama/Llama-3.2-3B-Instruct"
BROKEN = [chunk(content="One"), chunk(content=" two")]


async def code_of(reply):
    return (await reply).json()["error"]["code"]


async def test_each_kind_is_recognised_from_its_url_or_named_by_a_setting(serve, node, proxy):
    older = LmStudio(lm_studio_model("old-7b", "7B"))
    older.is_older = True
    standins = Vllm(QWEN), LmStudio(lm_studio_model("new-7b", "7B")), older, Swap({"x": ""}), Generic("m"), Generic()
    named = await serve(Vllm(LLAMA)), {"kind": "openai"}
    rig = await proxy(*[await serve(each) for each in standins], named, await node("gemma2:2b"))
    nodes = (await rig.status())["nodes"]
    assert [(each["kind"], len(each["tags"]), each["fault"]) for each in nodes] == [
        *((kind, 1, None) for kind in ("vllm", "lm-studio", "lm-studio", "llama-swap", "openai")),
        *(("openai", 0, None), ("openai", 1, None), ("ollama", 1, None)),
    ]
    assert (nodes[0]["version"], [standin.bodies for standin in standins]) == ("0.35.0", [[]] * 6)


@pytest.mark.parametrize(
    ("status", "fault"),
    [(404, "lists no models"), (200, "lists no models"), (401, "see nodes.headers"), (502, "/api/tags with HTTP 502")],
)
async def test_a_server_of_no_kind_is_down_with_the_reason(serve, proxy, status, fault):
    standin = Generic("m")
    # Behind a gateway that fails once, Ollama must not be taken for a generic server, although it lists models as one.
    standin.unknown = lambda _: web.Response(status=status, text="<html>")
    if status != 502:
        standin.route = lambda request, _: asyncio.sleep(0, standin.unknown(request))
    assert fault in (await (await proxy(await serve(standin))).status())["nodes"][0]["fault"]


async def test_an_unknown_model_answers_to_its_name_and_joins_auto_once_described(serve, proxy):
    rig = await proxy(standin := await serve(Generic("house", "mystery-7b")))
    standin.counts_usage = False
    reply = await rig.chat(model="house", extra_body={"top_k": 5})
    assert (reply.choices[0].message.content, reply.usage.completion_tokens) == (ANSWER, 6)
    assert ["top_k" in reply.lmedge["notes"][0], "estimate" in reply.lmedge["notes"][1]] == [True, True]
    tags = (await rig.status())["nodes"][0]["tags"]
    assert [(tag["in_auto"], bool(tag["decode_tokens_s"])) for tag in tags] == [(False, True), (True, False)]
    assert "nodes.models.capabilities" in (await rig.post(model="house", tools=[TIDE])).json()["error"]["message"]
    assert await code_of(rig.post(model="house", messages=picture())) == "unsupported_by_model"

    given = {"hou*": {"parameters_b": 70, "window": 1_200}, "house": {"capabilities": ["tools", "vision"], "slots": 3}}
    rig = await proxy((standin, {"models": given}))
    assert (await rig.chat(picture(), "auto", tools=[TIDE])).model == "house"
    assert standin.bodies[-1]["messages"][0]["content"][0]["image_url"]["url"].startswith("data:image/png;base64,iVBOR")
    assert (await rig.status())["nodes"][0]["slots"] == 3
    # It might cut this prompt in silence, so it is not sent to see whether it fits.
    assert await code_of(rig.post(model="house", messages=user("word " * 1_280))) == "context_length_exceeded"


async def test_an_ollama_client_gets_thoughts_and_calls_from_a_server_that_streams_them_in_pieces(serve, proxy):
    rig = await proxy(standin := await serve(Vllm(QWEN)))
    call = {"index": 0, "id": "chatcmpl-tool-1", "function": {"name": "tide", "arguments": '{"port"'}}
    rest = {"index": 0, "function": {"arguments": ': "Hull"}'}}
    pieces = chunk(content="<think>\nHm"), chunk(content="</think>\n\n"), chunk(tool_calls=[call])
    standin.script.append([*pieces, chunk("tool_calls", tool_calls=[rest]), "[DONE]"])
    asked = {"model": QWEN, "tools": [TIDE], "think": True, "stream": False, "options": {"repeat_penalty": 1.2}}
    message = (await rig.post("/api/chat", **asked)).json()["message"]
    [function] = (each["function"] for each in message["tool_calls"])
    assert (message["thinking"], message["content"], function["arguments"]) == ("Hm", "", {"port": "Hull"})
    assert standin.bodies[0]["chat_template_kwargs"] == {"enable_thinking": True}
    assert standin.bodies[0]["repetition_penalty"] == 1.2

    called = {"role": "assistant", "tool_calls": [{"function": function}] * 2}
    results = [{"role": "tool", "content": text} for text in ("noon", "night")]
    await rig.post("/api/chat", **asked, messages=[*user("When?"), called, *results])
    _, sent, *answers = standin.bodies[1]["messages"]
    assert [each["tool_call_id"] for each in answers] == [each["id"] for each in sent["tool_calls"]]
    assert len({each["tool_call_id"] for each in answers}) == 2
    assert json.loads(sent["tool_calls"][0]["function"]["arguments"]) == {"port": "Hull"}


async def test_vllm_gets_many_requests_at_once(serve, proxy):
    rig = await proxy(standin := await serve(Vllm(QWEN)), slots=2)
    standin.gate.clear()
    asked = asyncio.gather(*(rig.chat(model=QWEN) for _ in range(40)))
    await until(lambda: standin.active == 40)
    standin.gate.set()
    assert {reply.choices[0].message.content for reply in await asked} == {ANSWER}


async def test_what_vllm_refuses_is_learned_or_got_round_and_not_held_against_it(serve, node, proxy):
    rig = await proxy(
        (standin := await serve(Vllm(QWEN)), {"models": {QWEN: {"same_as": "qwen3:4b"}}}), await node("qwen3:4b")
    )
    standin.takes_tools = False
    pinned = {"model": "qwen3:4b", "extra_body": {"lmedge": {"node": "a"}}}
    assert (await rig.chat(max_tokens=1_995, **pinned)).choices[0].message.content == ANSWER
    assert ["max_tokens" in body for body in standin.bodies] == [True, False]
    assert await code_of(rig.post(model="qwen3:4b", tools=[TIDE], lmedge={"node": "a"})) == "unsupported_by_model"
    assert (await rig.chat(model="qwen3:4b", tools=[TIDE])).lmedge["node"] == "b"
    assert (len(standin.bodies), await rig.taken_out()) == (3, [])


async def test_vllm_is_down_once_its_engine_has_died(serve, proxy):
    rig = await proxy(standin := await serve(Vllm(QWEN)), discovery_s=0.05)
    standin.is_alive = False
    await rig.until_status(lambda status: "/health" in (status["nodes"][0]["fault"] or ""))


async def test_a_failure_opens_the_breaker_and_the_request_goes_elsewhere(serve, proxy):
    first, second = await serve(Generic("m-3b")), await serve(Generic("m-3b"))
    rig = await proxy(first, second)
    first.script.append(error(500, "Internal error"))
    assert ((await rig.chat(model="auto")).lmedge["node"], await rig.taken_out()) == ("b", ["a"])


@pytest.mark.parametrize(
    ("kind", "model", "resumed"), [(Vllm, LLAMA, True), (Vllm, QWEN, False), (Generic, LLAMA, False)]
)
async def test_only_a_server_that_is_seen_to_continue_resumes(serve, proxy, kind, model, resumed):
    first, second = await serve(kind(model)), await serve(kind(model))
    rig = await proxy(first, second)
    first.script.append([*BROKEN, chunk("abort"), "[DONE]"])
    *chunks, last = await rig.events(model=model, max_tokens=5, stream_options={"include_usage": True})
    text = "".join(each["choices"][0]["delta"].get("content", "") for each in chunks if each["choices"])
    if resumed:
        assert (text, last, second.bodies[0]["continue_final_message"]) == ("One two three four five", "[DONE]", True)
        assert chunks[-1]["usage"]["completion_tokens"] == 5
    else:
        assert (text, "gave the answer up" in last["error"]["message"], second.bodies) == ("One two", True, [])


async def test_lm_studio_tells_all_of_a_model_and_joins_ollamas_name(serve, node, proxy):
    models = lm_studio_model("qwen/qwen3-4b", "4B", 9_000, variants=["x"]), lm_studio_model("cold-7b", "7B")
    standin = await serve(LmStudio(*models))
    rig = await proxy(standin, await node("qwen3:4b"))
    [cold, qwen] = (await rig.status())["nodes"][0]["tags"]
    assert (qwen["name"], qwen["served_as"], qwen["resident_window"], qwen["slots"]) == (
        "qwen3:4b",
        "qwen/qwen3-4b",
        9_000,
        4,
    )
    assert (cold["resident_window"], cold["context_limit"], cold["capabilities"]) == (
        None,
        4_096,
        ["completion", "tools"],
    )

    reply = await rig.chat(model="cold-7b", response_format={"type": "json_object"}, logprobs=True)
    assert standin.bodies[0]["response_format"]["json_schema"]["schema"] == {"type": "object"}
    assert "logprobs was ignored" in reply.lmedge["notes"][0]
    await rig.http.post("/api/generate", json={"model": "qwen3:4b", "keep_alive": 0})
    assert models[0]["loaded_instances"] == []


async def test_two_servers_embeddings_are_not_mixed_unless_the_settings_say_so(serve, proxy):
    standins = [await serve(Generic("text-embed")) for _ in "ab"]
    asked = {"model": "text-embed", "input": ["a", "bbb"], "lmedge": {"node": "b"}}
    assert await code_of((await proxy(*standins)).http.post("/v1/embeddings", json=asked)) == "other_weights"
    rig = await proxy(standins[0], (standins[1], {"models": {"*": {"same_as": "text-embed"}}}))
    rows = (await rig.http.post("/v1/embeddings", json=asked)).json()["data"]
    assert [row["embedding"][0] for row in rows] == [1, 3]


async def test_a_context_goes_only_to_ollama(serve, node, proxy):
    standin = await serve(Generic("llama3.2:3b"))
    rig = await proxy(standin, await node("llama3.2:3b"))
    asked = {"model": "llama3.2:3b", "prompt": "Hi", "context": [1, 2], "stream": False}
    assert (await rig.http.post("/api/generate", json=asked)).json()["lmedge"]["node"] == "b"
    refused = await rig.http.post("/api/generate", json=asked | {"lmedge": {"node": "a"}})
    assert (refused.status_code, standin.bodies) == (400, [])


async def test_a_model_that_turns_out_to_be_other_weights_does_not_answer_for_the_tag(serve, node, proxy):
    behind = await serve(Vllm("Llama-3.2-3B-Instruct-AWQ"))
    rig = await proxy(await serve(Swap({"llama3.2:3b": behind.url})), await node("llama3.2:3b"))
    assert (await rig.post(lmedge={"node": "a"})).status_code == 400
    assert (behind.bodies, (await rig.status())["nodes"][0]["tags"][0]["name"]) == ([], "llama3.2:3b@AWQ")


async def test_a_server_behind_llama_swap_that_tells_nothing_is_asked_once(serve, proxy):
    behind = await serve(Generic())
    behind.route = lambda request, _: asyncio.sleep(0, behind.unknown(request))
    swap = await serve(Swap({"house": behind.url}))
    swap.running = "house"
    rig = await proxy(swap, discovery_s=0.01)
    await until(lambda: swap.paths.count("/running") > 5)
    assert behind.paths == ["/v1/models"]
    assert await code_of(rig.post(model="house", tools=[TIDE])) == "unsupported_by_model"
    assert (await rig.chat(model="house")).choices[0].message.content == ANSWER


async def test_lm_studios_words_for_a_full_window_mean_a_long_prompt_if_it_was_alone(serve, proxy):
    rig = await proxy(standin := await serve(LmStudio(lm_studio_model("m-7b", "7B", 4_096))))
    standin.script.append(error(400, "Context size has been exceeded."))
    assert (await code_of(rig.post(model="m-7b")), len(standin.bodies)) == ("context_length_exceeded", 1)


async def test_reasoning_in_chunks_without_an_id_is_kept(serve, proxy):
    rig = await proxy(standin := await serve(Generic("m")))
    standin.script.append([{"choices": [{"delta": {"reasoning_content": "Hm"}, "finish_reason": "stop"}]}])
    assert (await rig.chat(model="m")).choices[0].message.reasoning == "Hm"
