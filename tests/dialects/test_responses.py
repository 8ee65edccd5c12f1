import json
from dataclasses import replace

import openai
import pytest
from langchain_core.messages import HumanMessage, ToolMessage
from langchain_openai import ChatOpenAI
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import BaseModel, TypeAdapter

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer, Fault, Replay
from tests.queueing import occupied
from tests.rig import PIXEL, TIDE, user

TAG, THINKER = "llama3.2:3b", "qwen3:4b"
TOOL = {"type": "function", **TIDE["function"]}
IMAGE = {"type": "input_image", "image_url": f"data:image/png;base64,{PIXEL}", "detail": "auto"}
CALL = {"type": "function_call", "call_id": "c1", "name": "tide", "arguments": '{"port":"Oslo"}'}
RICH = Answer("Let me look.\u2028é", "Tides are in tables.", [("tide", {"port": "Oslo"}), ("tide", {"port": "Bodø"})])
EVENT = TypeAdapter(ResponseStreamEvent)


class Tide(BaseModel):
    port: str


async def post(rig, **fields):
    return await rig.http.post("/v1/responses", json={"model": TAG, "input": "Hello"} | fields)


async def whole(rig, **fields):
    reply = await post(rig, **fields)
    Response.model_validate_json(reply.text, strict=True)
    return reply.json()


async def events(rig, **fields):
    """Each is checked against the SDK's types, and for its name and number."""
    found = []
    for frame in (await post(rig, stream=True, **fields)).text.removesuffix("\n\n").split("\n\n"):
        if not frame.startswith(":"):
            name, data = (line.partition(": ")[2] for line in frame.splitlines())
            event = EVENT.validate_json(data, strict=True)
            assert (event.type, event.sequence_number) == (name, len(found))
            found.append(json.loads(data))
    return found


def steps(found):
    names = [event["type"].removeprefix("response.") for event in found]
    return [name for name, before in zip(names, [None, *names], strict=False) if name != before]


def without_ids(output):
    return [{key: value for key, value in item.items() if key not in ("id", "call_id")} for item in output]


async def test_a_response_names_its_tag_repeats_its_request_and_is_traced(rig):
    rig.node.script(Answer("Hi there."))
    asked = {"instructions": "Be brief.", "temperature": 0.5, "max_output_tokens": 50, "metadata": {"a": "b"}}
    reply = await rig.sdk.responses.create(model=TAG.upper(), input="Hello", store=True, **asked)
    assert (reply.output_text, reply.status, reply.model, reply.store) == ("Hi there.", "completed", TAG, True)
    assert asked.items() <= reply.to_dict().items()
    assert rig.sent["messages"] == [{"role": "system", "content": "Be brief."}, *user("Hello")]
    assert {"temperature": 0.5, "num_predict": 50}.items() <= rig.sent["options"].items()
    assert reply.usage.total_tokens == reply.usage.input_tokens + reply.usage.output_tokens > reply.usage.output_tokens
    trace = await rig.get(f"/lmedge/v1/traces/{reply.id}")
    assert (trace["id"], trace["dialect"], reply.lmedge["node"]) == (reply._request_id, "responses", "a")


async def test_a_stream_has_every_event_in_order_and_agrees_with_the_whole(rig):
    rig.node.script(RICH, RICH)
    expected, found = await whole(rig, model=THINKER, tools=[TOOL]), await events(rig, model=THINKER, tools=[TOOL])
    inner = (
        "reasoning_summary_part.added reasoning_summary_text.delta "
        "reasoning_summary_text.done reasoning_summary_part.done",
        "content_part.added output_text.delta output_text.done content_part.done",
        *["function_call_arguments.delta function_call_arguments.done"] * 2,
    )
    items = [name for names in inner for name in ("output_item.added", *names.split(), "output_item.done")]
    assert steps(found) == ["created", "in_progress", *items, "completed"]
    final = found[-1]["response"]
    assert (without_ids(final["output"]), final["usage"]) == (without_ids(expected["output"]), expected["usage"])
    assert [event["item"] for event in found if event["type"] == "response.output_item.done"] == final["output"]
    said = ["".join(e.get("delta", "") for e in found if e.get("item_id") == item["id"]) for item in final["output"]]
    assert said == [RICH.thinking, RICH.text, '{"port":"Oslo"}', '{"port":"Bodø"}']
    assert {event["part"]["text"] for event in found if event["type"].endswith("part.added")} == {""}
    assert 0 < final["usage"]["output_tokens_details"]["reasoning_tokens"] < final["usage"]["output_tokens"]


@pytest.mark.parametrize("kept", ["summary", "encrypted_content"])
async def test_output_items_fed_back_become_the_same_turn(rig, kept):
    rig.node.script(RICH)
    asked = {"model": THINKER, "tools": [TOOL], "include": ["reasoning.encrypted_content"]}
    thought, text, *calls = (await rig.sdk.responses.create(input="When?", **asked)).output
    thought = {"type": "reasoning", "id": thought.id, kept: thought.to_dict()[kept]}
    results = [{"type": "function_call_output", "call_id": call.call_id, "output": "06:10"} for call in calls]
    await rig.sdk.responses.create(input=[*user("When?"), thought, text, *calls, *results], **asked)
    _, turn, *answers = rig.sent["messages"]
    assert (turn["content"], turn["thinking"]) == (RICH.text, RICH.thinking)
    assert [(call["function"]["name"], call["function"]["arguments"]) for call in turn["tool_calls"]] == RICH.tool_calls
    assert [(m["tool_name"], m["tool_call_id"]) for m in answers] == [("tide", call.call_id) for call in calls]


async def test_an_output_may_name_its_tool_in_place_of_its_call(rig):
    output = {"type": "function_call_output", "name": "tide", "namespace": "sea", "output": "06:10"}
    await whole(rig, model=THINKER, input=[*user("When?"), output], reasoning={"effort": "ultra"})
    assert rig.sent["messages"][-1] == {"role": "tool", "content": "06:10", "tool_name": "sea__tide"}


async def test_images_reach_the_node_from_messages_and_from_outputs(node, proxy):
    rig = await proxy(await node(replace(CATALOG["gemma3:4b"], capabilities=("completion", "vision", "tools"))))
    parts = [{"type": "input_text", "text": "This."}, IMAGE]
    result = {"type": "function_call_output", "call_id": "c1", "output": parts}
    await whole(rig, model="auto", input=[{"role": "developer", "content": "Look."}, *user(parts), CALL, result])
    seen = [(message["role"], message["content"], message.get("images")) for message in rig.sent["messages"]]
    assert seen == [
        ("system", "Look.", None),
        ("user", "This.", [PIXEL]),
        ("assistant", "", None),
        ("tool", "This.", [PIXEL]),
    ]


async def test_the_sdks_helpers_parse_text_and_calls(rig):
    rig.node.script(*[Answer('{"port": "Oslo"}', "Hm.")] * 2)
    asked = {"model": THINKER, "input": "Where?"}
    assert (await rig.sdk.responses.parse(text_format=Tide, **asked)).output_parsed == Tide(port="Oslo")
    assert rig.sent["format"]["required"] == ["port"]
    async with rig.sdk.responses.stream(text_format=Tide, **asked) as stream:
        assert (await stream.get_final_response()).output_parsed == Tide(port="Oslo")
    tools = [TOOL, openai.pydantic_function_tool(Tide)]
    async with rig.sdk.responses.stream(
        tools=tools, tool_choice={"type": "function", "name": "Tide"}, **asked
    ) as stream:
        assert isinstance((await stream.get_final_response()).output[-1].parsed_arguments, Tide)


@pytest.mark.parametrize(
    ("fields", "sent"),
    [
        ({"reasoning": {"effort": "none"}}, {"think": False}),
        ({"reasoning": {"effort": "high", "summary": "auto"}}, {"think": "high"}),
        ({"reasoning_effort": "low", "keep_alive": "5m"}, {"think": "low", "keep_alive": "5m"}),
        ({"model": TAG, "reasoning": {"effort": "minimal"}}, {"think": None}),
        ({"text": {"format": {"type": "json_object"}}}, {"format": "json"}),
        ({"tools": [TOOL], "tool_choice": "none"}, {"tools": None}),
        (
            {
                "tools": [TOOL, TOOL | {"name": "other"}],
                "tool_choice": {
                    "type": "allowed_tools",
                    "mode": "auto",
                    "tools": [{"type": "function", "name": "tide"}],
                },
            },
            {"tools": [TIDE], "format": None},
        ),
    ],
)
async def test_fields_reach_the_node(rig, fields, sent):
    await whole(rig, **{"model": THINKER} | fields)
    assert {key: rig.sent.get(key) for key in sent} == sent


async def test_logprobs_come_when_they_are_included(rig):
    found = await events(rig, include=["message.output_text.logprobs"], top_logprobs=2)
    part = found[-1]["response"]["output"][0]["content"][0]
    assert "".join(entry["token"] for entry in part["logprobs"]) == part["text"]
    assert [entry for event in found if "delta" in event for entry in event["logprobs"]] == part["logprobs"]


async def test_a_cut_answer_is_incomplete_and_an_empty_one_still_has_a_message(rig):
    found = await events(rig, max_output_tokens=2)
    assert found[-1]["type"] == "response.incomplete"
    for reply in (await whole(rig, max_output_tokens=2), found[-1]["response"]):
        assert (reply["status"], reply["output"][0]["status"]) == ("incomplete", "incomplete")
        assert reply["incomplete_details"] == {"reason": "max_output_tokens"}
    rig.node.script(Answer(""))
    assert (await whole(rig))["output"][0]["content"][0]["text"] == ""


async def test_a_coding_agents_custom_and_namespaced_tools_go_there_and_back(rig):
    grammar = {"type": "grammar", "syntax": "lark", "definition": "start: /.+/"}
    tools = [
        {"type": "custom", "name": "apply_patch", "description": "Edits files", "format": grammar},
        {"type": "namespace", "name": "mcp__sea__", "description": "The sea", "tools": [TOOL]},
    ]
    calls = [("apply_patch", {"input": "*** Begin\n"}), ("mcp__sea__tide", {"port": "Oslo"})]
    rig.node.script(Answer(tool_calls=calls))
    asked = {"tools": tools, "reasoning": None, "store": False, "prompt_cache_key": "k", "client_metadata": {}}
    patch, tide = (await events(rig, **asked))[-1]["response"]["output"]
    assert "start: /.+/" in rig.sent["tools"][0]["function"]["parameters"]["properties"]["input"]["description"]
    assert (patch["type"], patch["input"]) == ("custom_tool_call", "*** Begin\n")
    assert (tide["namespace"], tide["name"]) == ("mcp__sea__", "tide")
    result = {"type": "custom_tool_call_output", "call_id": patch["call_id"], "output": "Done"}
    await whole(rig, input=[*user("Go"), patch, tide, result], **asked)
    _, turn, answer = rig.sent["messages"]
    assert [(call["function"]["name"], call["function"]["arguments"]) for call in turn["tool_calls"]] == calls
    assert answer["tool_name"] == "apply_patch"


async def test_langchain_streams_calls_tools_and_gets_structured_output(rig):
    async with openai.DefaultAsyncHttpxClient() as http:
        at = {"base_url": f"{rig.url}/v1", "api_key": "any", "http_async_client": http}
        model = ChatOpenAI(model=THINKER, use_responses_api=True, **at)
        rig.node.script(RICH, Answer("At six."), Answer('{"port": "Oslo"}'))
        first, *rest = [chunk async for chunk in model.bind_tools([TIDE]).astream("When?")]
        turn = sum(rest, first)
        assert [(call["name"], call["args"]) for call in turn.tool_calls] == RICH.tool_calls
        results = [ToolMessage("06:10", tool_call_id=call["id"]) for call in turn.tool_calls]
        assert (await model.bind_tools([TIDE]).ainvoke([HumanMessage("When?"), turn, *results])).text == "At six."
        assert (rig.sent["messages"][1]["thinking"], rig.sent["messages"][1]["content"]) == (RICH.thinking, RICH.text)
        assert await model.with_structured_output(Tide).ainvoke("Where?") == Tide(port="Oslo")


async def test_what_cannot_be_done_is_refused_by_name(rig):
    cases = [
        ({"previous_response_id": "resp_1"}, "previous_response_id", "not found"),
        ({"conversation": {"id": "conv_1"}}, "conversation", "stores none"),
        ({"input": [{"type": "item_reference", "id": "msg_1"}]}, "input[0]", "not found"),
        ({"input": [{"id": "msg_1"}]}, "input[0]", "not found"),
        ({"prompt": {"id": "pmpt_1"}}, "prompt", "no templates"),
        ({"messages": user("Hi"), "input": None}, "input", "Here it is input"),
        ({"moderation": {"model": "omni-moderation-latest"}}, "moderation", "not supported"),
        ({"tools": [TOOL], "tool_choice": {"type": "function", "name": "x"}}, "tool_choice", "not among"),
        ({"input": user([{"type": "input_file", "file_id": "f"}])}, "input[0].content[0].type", "input_file"),
        ({"input": user([{"type": "input_image", "file_id": "f"}])}, "input[0].content[0].file_id", "no files"),
        ({"input": user([IMAGE | {"image_url": f"{rig.node.url}/a.png"}])}, "input[0].content[0].image_url", "fetch"),
        ({"input": []}, "input", "at least one"),
        ({"input": None}, "input", "required"),
        ({"input": user([IMAGE])}, "input", "vision"),
    ]
    for fields, param, words in cases:
        reply = await post(rig, stream=True, **fields)
        error = reply.json()["error"]
        assert (reply.status_code, error["param"], words in error["message"]) == (400, param, True), error
    assert not rig.node.requests
    for stored in (rig.sdk.responses.retrieve, rig.sdk.responses.delete, rig.sdk.responses.cancel):
        with pytest.raises(openai.NotFoundError, match="resp_1"):
            await stored("resp_1")


async def test_tokens_are_counted_without_running_anything(rig):
    count = await rig.sdk.responses.input_tokens.count(model=TAG, input="word " * 400)
    assert (count.lmedge, list(rig.node.requests)) == ({"model": TAG, "estimate": True}, [])
    assert count.input_tokens == pytest.approx(
        (await whole(rig, input="word " * 400))["usage"]["input_tokens"], rel=0.4
    )


async def test_a_failure_is_retried_before_the_stream_and_ends_it_after(node, proxy):
    rig = await proxy(await node(TAG))
    rig.node.script(Fault("disconnect"))
    reply = (await events(rig))[-1]["response"]
    assert (reply["status"], len((await rig.get(f"/lmedge/v1/traces/{reply['id']}"))["retried"])) == ("completed", 1)
    rig.node.script(*[Fault("silent_end", after_lines=3)] * 2)
    *_, error, failed = await events(rig)
    assert (error["type"], error["code"], failed["type"]) == ("error", "incomplete_answer", "response.failed")
    assert failed["response"]["output"][0]["status"] == "incomplete"
    with pytest.raises(openai.APIError, match="before it was complete"):
        async with rig.sdk.responses.stream(model=TAG, input="Hello") as stream:
            await stream.until_done()


@pytest.mark.usefixtures("steady_clock")
async def test_a_failure_after_only_heartbeats_is_still_a_whole_sequence(node, proxy):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.02}, routing={"max_wait_s": 0.4})
    async with occupied(rig):
        assert steps(await events(rig)) == ["created", "in_progress", "error", "failed"]


async def test_keys_and_their_limits_apply(node, proxy):
    rig = await proxy(await node(TAG), keys=[{"name": "k", "key": "sk-0123456789abcdef", "requests_per_minute": 1}])
    with pytest.raises(openai.AuthenticationError):
        await rig.sdk.responses.create(model=TAG, input="Hello")
    responses = rig.sdk.with_options(api_key="sk-0123456789abcdef").responses
    with pytest.raises(openai.NotFoundError):
        await responses.create(model="absent", input="Hello", stream=True)
    with pytest.raises(openai.RateLimitError):
        await responses.create(model=TAG, input="Hello")


async def test_logprobs_begin_with_the_first_part_of_a_split_character(rig):
    pieces = [("", [240, 159]), ("😀", [152, 128])]
    lines = [{"message": {"content": t}, "logprobs": [{"token": "", "logprob": -1, "bytes": b}]} for t, b in pieces]
    rig.node.respond = lambda *_: Replay(200, {}, [f"{json.dumps(x)}\n".encode() for x in [*lines, {"done": True}]])
    asked = {"model": TAG, "input": "Hello", "include": ["message.output_text.logprobs"]}
    async with rig.sdk.responses.stream(**asked) as stream:
        streamed = await stream.get_final_response()
    for reply in (streamed, await rig.sdk.responses.create(**asked)):
        assert b"".join(bytes(entry.bytes) for entry in reply.output[0].content[0].logprobs).decode() == "😀"


@pytest.mark.parametrize("path", ["/v1/responses", "/v1/chat/completions"])
async def test_thinking_and_format_are_read_as_for_a_chat(rig, path):
    async def sent(**fields):
        given = {"input": "Hello"} if "responses" in path else {"messages": user("Hello")}
        assert (await rig.http.post(path, json=given | fields)).status_code == 200
        return rig.sent.get("think"), rig.sent.get("format")

    assert await sent(model=THINKER, think=False, format="json") == (False, "json")
    assert await sent(model=THINKER, think=False, reasoning={"effort": "high"}) == ("high", None)
    assert await sent(model=TAG, reasoning_effort="Minimal") == await sent(model=TAG, think="minimal") == (None, None)
