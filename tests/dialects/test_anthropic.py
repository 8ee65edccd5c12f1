import json
from dataclasses import replace

import anthropic
import pytest
from anthropic.types import ErrorResponse, Message, ModelInfo, RawMessageStreamEvent
from pydantic import BaseModel, TypeAdapter

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer, Fault
from tests.queueing import occupied
from tests.rig import PIXEL, TIDE, user

TAG, THINKER = "llama3.2:3b", "qwen3:4b"
ASK = {"model": TAG, "max_tokens": 500, "messages": user("Hello")}
ENABLED = {"type": "enabled", "budget_tokens": 1024}
TOOL = {"name": "tide", "description": "High water time", "input_schema": TIDE["function"]["parameters"]}
IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXEL}}
USE = {"type": "tool_use", "id": "toolu_1", "name": "tide", "input": {"port": "Oslo"}}
RICH = Answer("Let me look.\u2028é", "Tides are in tables.", [("tide", {"port": "Oslo"}), ("tide", {"port": "Bodø"})])
EVENT = TypeAdapter(RawMessageStreamEvent)


class Tide(BaseModel):
    port: str


@pytest.fixture
def connect(stack):
    async def to(rig, key="any"):
        http = anthropic.DefaultAsyncHttpxClient(verify=False)
        client = anthropic.AsyncAnthropic(base_url=rig.url, api_key=key, max_retries=0, http_client=http)
        return await stack.enter_async_context(client)

    return to


@pytest.fixture
async def sdk(rig, connect):
    return await connect(rig)


def text(words):
    return {"type": "text", "text": words}


async def post(rig, path="/v1/messages", **fields):
    return await rig.http.post(path, json=ASK | fields)


async def streamed(sdk, **fields):
    async with sdk.messages.stream(**ASK | fields) as stream:
        return await stream.get_final_message()


def error_type(reply):
    error = ErrorResponse.model_validate_json(reply.text, strict=True)
    assert error.request_id == reply.headers["request-id"]
    return reply.status_code, error.error.type


async def test_a_message_names_its_tag_and_is_traced(rig, sdk):
    rig.node.script(Answer("Hi there. END of it"))
    sampling = {"temperature": 0.5, "top_k": 7}
    reply = await sdk.messages.create(**ASK, system="Be brief.", stop_sequences=[" END"], extra_body=sampling)
    assert (reply.content[0].text, reply.stop_reason, reply.model) == ("Hi there.", "end_turn", TAG)
    assert rig.sent["messages"] == [{"role": "system", "content": "Be brief."}, *user("Hello")]
    assert (sampling | {"stop": [" END"], "num_predict": 500}).items() <= rig.sent["options"].items()
    trace = await rig.get(f"/lmedge/v1/traces/{reply.id}")
    assert (trace["id"], trace["dialect"], reply.lmedge["node"]) == (reply._request_id, "anthropic", "a")
    assert (await streamed(sdk, max_tokens=2)).stop_reason == "max_tokens"


async def test_a_stream_has_every_event_in_order_and_agrees_with_the_whole(rig, sdk):
    rig.node.script(RICH, RICH, RICH)
    asked = {"model": THINKER, "tools": [TOOL], "thinking": ENABLED}
    whole = Message.model_validate_json((await post(rig, **asked)).text, strict=True)
    thought, said, *calls = whole.content
    assert (thought.thinking, said.text, whole.stop_reason) == (RICH.thinking, RICH.text, "tool_use")
    assert [(call.name, call.input) for call in calls] == RICH.tool_calls
    same = {
        "content": {"__all__": {"type", "text", "thinking", "signature", "input"}},
        "usage": True,
        "stop_reason": True,
    }
    assert (await streamed(sdk, **asked)).model_dump(include=same) == whole.model_dump(include=same)

    steps = []
    for frame in (await post(rig, stream=True, **asked)).text.removesuffix("\n\n").split("\n\n"):
        name, data = (line.partition(": ")[2] for line in frame.splitlines())
        event = EVENT.validate_json(data, strict=True)
        assert event.type == name
        assert name != "message_start" or event.message.usage.input_tokens > 0
        step = (event.delta.type if name == "content_block_delta" else name, json.loads(data).get("index"))
        steps += [step] * (step not in steps[-1:])
    inner = (["thinking_delta", "signature_delta"], ["text_delta"], ["input_json_delta"], ["input_json_delta"])
    blocks = [(n, i) for i, names in enumerate(inner) for n in ("content_block_start", *names, "content_block_stop")]
    assert steps == [("message_start", None), *blocks, ("message_delta", None), ("message_stop", None)]


@pytest.mark.parametrize("display", ["summarized", "omitted"])
async def test_blocks_fed_back_become_the_same_turn(rig, sdk, display):
    rig.node.script(RICH)
    asked = {"model": THINKER, "tools": [TOOL], "thinking": ENABLED | {"display": display}}
    content = (await streamed(sdk, **asked)).content
    assert bool(content[0].thinking) == (display != "omitted")
    results = [
        {"type": "tool_result", "tool_use_id": content[2].id, "content": "06:10"},
        {"type": "tool_result", "tool_use_id": content[3].id, "content": [text("No such port")], "is_error": True},
    ]
    messages = [*user("When?"), {"role": "assistant", "content": content}, *user([*results, text("Go on.")])]
    await sdk.messages.create(**ASK | asked | {"messages": messages})
    _, turn, *rest = rig.sent["messages"]
    assert (turn["content"], turn["thinking"]) == (RICH.text, RICH.thinking)
    assert [(call["function"]["name"], call["function"]["arguments"]) for call in turn["tool_calls"]] == RICH.tool_calls
    assert [(m["role"], m.get("tool_name"), m["content"]) for m in rest] == [
        ("tool", "tide", "06:10"),
        ("tool", "tide", "Error: No such port"),
        ("user", None, "Go on."),
    ]


async def test_failed_results_and_passing_system_messages_are_read_as_the_sdk_describes(rig, sdk):
    def passing(words):
        return {"role": "system", "content": words, "clear_at": "next_user_message"}

    failed = {"type": "tool_result", "tool_use_id": USE["id"], "content": "No such port", "status": "failed"}
    messages = [*user("When?"), passing("Old"), {"role": "assistant", "content": [USE]}, *user([failed])]
    messages += [{"role": "system", "output_config": {"effort": "low"}}, passing("New")]
    await sdk.beta.messages.create(**ASK | {"messages": messages})
    assert [message["content"] for message in rig.sent["messages"]] == ["When?", "", "Error: No such port", "New"]
    await sdk.messages.create(**ASK | {"model": THINKER}, thinking={"type": "between_tools"})
    assert rig.sent["think"] is False


async def test_images_and_documents_reach_the_node(node, proxy):
    rig = await proxy(await node(replace(CATALOG["gemma3:4b"], capabilities=("completion", "vision", "tools"))))
    document = {"type": "document", "title": "Tides", "source": {"type": "text", "data": "At six."}}
    pages = {"type": "document", "source": {"type": "content", "content": [text("A chart:"), IMAGE]}}
    result = {"type": "tool_result", "tool_use_id": "toolu_1", "content": [IMAGE]}
    turn = {"role": "assistant", "content": [{"type": "redacted_thinking", "data": "x"}, USE]}
    await post(rig, model="auto", messages=[*user([document, pages]), turn, *user([result])])
    assert [(message["role"], message["content"], message.get("images")) for message in rig.sent["messages"]] == [
        ("user", "Tides\nAt six.\nA chart:", [PIXEL]),
        ("assistant", "", None),
        ("tool", "", [PIXEL]),
    ]


@pytest.mark.parametrize(
    ("fields", "think", "is_noted"),
    [
        ({}, False, False),
        ({"thinking": {"type": "disabled"}, "output_config": {"effort": "high"}}, False, False),
        ({"thinking": {"type": "adaptive"}, "output_config": {"effort": "low"}}, "low", False),
        ({"thinking": ENABLED, "model": "claude-sonnet-4-5", "lmedge": {"theta": 1}}, True, False),
        ({"thinking": ENABLED, "model": TAG}, None, True),
        ({"thinking": ENABLED, "model": "auto", "messages": user([IMAGE])}, None, True),
    ],
)
async def test_thinking_is_off_unless_asked_for_and_never_a_reason_to_refuse(rig, fields, think, is_noted):
    reply = (await post(rig, **{"model": THINKER} | fields)).json()
    assert (rig.sent.get("think"), reply["content"][0]["type"]) == (think, "thinking" if think else "text")
    assert ("does not support thinking" in str(reply["lmedge"].get("notes"))) == is_noted


async def test_tool_choice_and_structured_output_hold(rig, sdk):
    tools = [TOOL, TOOL | {"name": "other"}]
    forced = await sdk.messages.create(**ASK, tools=tools, tool_choice={"type": "tool", "name": "other"})
    assert [block.name for block in forced.content] == ["other"]
    assert (await sdk.messages.create(**ASK, tools=tools, tool_choice={"type": "any"})).stop_reason == "tool_use"
    await sdk.messages.create(**ASK, tools=tools, tool_choice={"type": "none"})
    assert "tools" not in rig.sent
    rig.node.script(Answer(tool_calls=RICH.tool_calls), Answer('{"port": "Oslo"}'))
    single = await streamed(sdk, tools=tools, tool_choice={"type": "auto", "disable_parallel_tool_use": True})
    assert [block.input for block in single.content] == [{"port": "Oslo"}]
    assert (await sdk.messages.parse(**ASK, output_format=Tide)).parsed_output == Tide(port="Oslo")
    assert rig.sent["format"]["required"] == ["port"]


async def test_a_coding_agents_request_is_answered(rig, sdk):
    cached = {"cache_control": {"type": "ephemeral", "ttl": "1h"}}
    async with sdk.beta.messages.stream(
        model="claude-opus-4-6",
        max_tokens=128_000,
        betas=["interleaved-thinking-2025-05-14", "context-management-2025-06-27"],
        system=[text("x-anthropic-billing-header: cch=1f;"), text("You write code.") | cached, text("Be brief.")],
        messages=user([text("<system-reminder/>"), text("Hello") | cached]),
        tools=[TOOL | {"name": f"tool_{number}", "defer_loading": False} for number in range(60)],
        thinking={"type": "adaptive"},
        extra_query={"beta": "true"},
        metadata={"user_id": '{"device_id":"d","session_id":"s"}'},
        context_management={"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]},
    ) as stream:
        assert (await stream.get_final_message()).stop_reason == "end_turn"
    assert (rig.sent["messages"][0]["content"], len(rig.sent["tools"])) == ("You write code.\nBe brief.", 60)


@pytest.mark.parametrize("overflow", ["error", "drop_oldest"])
async def test_tokens_are_counted_without_running_anything(node, proxy, connect, overflow):
    rig = await proxy(await node(TAG), routing={"overflow": overflow, "max_context": 4096})
    sdk, words = await connect(rig), user("word " * 400)
    short = await sdk.messages.count_tokens(model="claude-haiku-4-5", messages=words)
    with_tools = await sdk.beta.messages.count_tokens(model=TAG, messages=words, tools=[TOOL], thinking=ENABLED)
    too_long = await sdk.messages.count_tokens(model=TAG, messages=words * 100)
    assert (short.lmedge, list(rig.node.requests)) == ({"model": TAG, "estimate": True}, [])
    assert with_tools.input_tokens > short.input_tokens
    assert too_long.input_tokens == pytest.approx(100 * short.input_tokens, rel=0.2)
    assert short.input_tokens == pytest.approx((await streamed(sdk, messages=words)).usage.input_tokens, rel=0.4)
    with pytest.raises(anthropic.BadRequestError, match="prompt is too long"):
        await streamed(sdk, messages=user("word " * 40_000))


async def test_the_model_list_has_the_callers_shape(rig, sdk):
    names = [model.id async for model in rig.sdk.models.list()]
    assert [model.id async for model in sdk.models.list(limit=2)] == names
    assert [model.id for model in (await sdk.models.list(limit=2, before_id=names[3])).data] == names[1:3]
    assert [model.id async for model in sdk.models.list(lifecycle=["active", "retired"])] == names
    assert not (await sdk.models.list(lifecycle=["deprecated", "retired"])).data
    raw = await rig.http.get(f"/v1/models/{TAG}", headers={"anthropic-version": "2023-06-01"})
    assert ModelInfo.model_validate_json(raw.text, strict=True) == await sdk.models.retrieve(TAG)
    with pytest.raises(anthropic.NotFoundError) as raised:
        await sdk.models.retrieve("absent")
    assert error_type(raised.value.response) == (404, "not_found_error")


async def test_what_cannot_be_done_is_refused_by_name(rig):
    cases = [
        ({"max_tokens": -1}, "max_tokens"),
        ({"messages": []}, "at least one message"),
        ({"messages": user([{"type": "container_upload"}])}, "container_upload"),
        ({"messages": user([{"type": "document", "source": {"type": "base64", "data": PIXEL}}])}, "PDF"),
        ({"messages": user([{"type": "image", "source": {"type": "url", "url": rig.node.url}}])}, "does not fetch"),
        ({"messages": user([{"type": "image", "source": {"type": "base64", "data": "%"}}])}, "content[0].source.data"),
        ({"messages": user([IMAGE] * 257)}, "limits.images"),
        ({"tools": [TOOL], "tool_choice": {"type": "tool", "name": "x"}}, "not among"),
        ({"compaction": {"type": "summarize"}}, "compaction"),
        ({"resumption": {"type": "enabled", "token": "x"}}, "resumption.token"),
    ]
    for fields, words in cases:
        reply = await post(rig, stream=True, **fields)
        assert (error_type(reply), words in reply.text) == ((400, "invalid_request_error"), True), reply.text
    unlimited = await rig.http.post("/v1/messages", json={"model": TAG, "messages": user("Hello")})
    assert (unlimited.json()["error"]["message"], list(rig.node.requests)) == ("max_tokens is required.", [])


async def test_errors_outside_a_route_have_the_same_shape(rig):
    assert error_type(await post(rig, "/v1/messages/batches")) == (404, "not_found_error")
    assert error_type(await rig.http.get("/v1/messages")) == (405, "invalid_request_error")
    assert error_type(await post(rig, "/v1/messages/count_tokens", model="absent")) == (404, "not_found_error")
    foreign = await rig.http.post("/v1/messages", json=ASK, headers={"origin": "https://pages.example"})
    assert error_type(foreign) == (403, "permission_error")


async def test_keys_and_their_limits_apply(node, proxy, connect):
    keys = [{"name": "k", "key": "sk-0123456789abcdef", "requests_per_minute": 1}]
    rig = await proxy(await node(TAG), keys=keys, limits={"body_mb": 0.1})
    assert error_type(await post(rig)) == (401, "authentication_error")
    sdk = await connect(rig, keys[0]["key"])
    with pytest.raises(anthropic.APIStatusError, match="request_too_large"):
        await streamed(sdk, system="x" * 110_000)
    with pytest.raises(anthropic.RateLimitError) as raised:
        await streamed(sdk)
    assert error_type(raised.value.response) == (429, "rate_limit_error")


async def test_a_failure_is_retried_before_the_stream_and_ends_it_after(rig, sdk):
    rig.node.script(Fault("disconnect"))
    assert len((await rig.get(f"/lmedge/v1/traces/{(await streamed(sdk)).id}"))["retried"]) == 1
    rig.node.script(Fault("error_line", after_lines=3))
    with pytest.raises(anthropic.APIStatusError) as raised:
        await streamed(sdk)
    assert (raised.value.status_code, ErrorResponse.model_validate(raised.value.body).error.type) == (200, "api_error")


@pytest.mark.usefixtures("steady_clock")
async def test_a_failure_after_only_heartbeats_is_an_error_event(node, proxy, connect):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.02}, routing={"max_wait_s": 0.4})
    async with occupied(rig):
        with pytest.raises(anthropic.APIStatusError) as raised:
            await streamed(await connect(rig))
    assert (raised.value.status_code, raised.value.body["error"]["type"]) == (200, "overloaded_error")
