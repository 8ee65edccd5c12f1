import json

import openai
import pytest

from lmedge_lab.standin import Answer
from lmedge_proxy.api.translation.references import self_contained
from tests.rig import TIDE, tool, user

CALLS = [("tide", {"port": "Oslo"}), ("tide", {"port": "Århus"})]
BUILT_IN = [tool("get_current_timestamp"), tool("search_notes")]


@pytest.mark.parametrize("on_done_line", [False, True])
async def test_parallel_calls_through_the_sdks_stream_helper(rig, on_done_line):
    rig.node.script(Answer(tool_calls=CALLS, calls_on_done_line=on_done_line))
    async with rig.sdk.chat.completions.stream(model="llama3.2:3b", messages=user("Tides?"), tools=[TIDE]) as stream:
        choice = (await stream.get_final_completion()).choices[0]
    calls = choice.message.tool_calls
    assert [(call.function.name, json.loads(call.function.arguments)) for call in calls] == CALLS
    assert ([call.index for call in calls], len({call.id for call in calls})) == ([0, 1], 2)
    assert choice.finish_reason == "tool_calls"
    assert rig.sent["tools"] == [TIDE]


async def test_a_round_trip(rig):
    rig.node.script(Answer(tool_calls=CALLS[:1]))
    message = (await rig.chat("Tides?", tools=[TIDE])).choices[0].message
    assert message.content is None
    call_id = message.tool_calls[0].id
    result = {"role": "tool", "tool_call_id": call_id, "content": [{"type": "text", "text": "14:05"}]}
    await rig.chat([*user("Tides?"), message, result], tools=[TIDE])
    function = {"index": 0, "name": "tide", "arguments": {"port": "Oslo"}}
    assert rig.sent["messages"][1:] == [
        {"role": "assistant", "content": "", "tool_calls": [{"id": call_id, "function": function}]},
        {"role": "tool", "content": "14:05", "tool_name": "tide", "tool_call_id": call_id},
    ]


async def test_tool_choice_none_needs_no_tool_support(rig):
    await rig.chat(model="gemma2:2b", tools=[TIDE], tool_choice="none")
    assert "tools" not in rig.sent


@pytest.mark.parametrize("choice", ["required", {"type": "function", "function": {"name": "tide"}}])
@pytest.mark.parametrize("answer", [None, Answer('{"name": "tide", "arguments": {"port": "Oslo"}}')])
async def test_a_forced_call_whether_or_not_the_template_parses_it(rig, choice, answer):
    rig.node.script(*filter(None, [answer]))
    chosen = (await rig.chat(tools=[TIDE, tool("wind")], tool_choice=choice)).choices[0]
    assert (chosen.finish_reason, chosen.message.content) == ("tool_calls", None)
    assert chosen.message.tool_calls[0].function.name == "tide"
    assert "port" in json.loads(chosen.message.tool_calls[0].function.arguments)
    assert len(rig.sent["tools"]) == (2 if choice == "required" else 1)


async def test_allowed_tools_narrow_the_list(rig):
    choice = {"type": "allowed_tools", "allowed_tools": {"mode": "auto", "tools": [tool("wind")]}}
    await rig.chat(tools=[TIDE, tool("wind")], tool_choice=choice)
    assert (rig.sent["tools"], "format" in rig.sent) == ([tool("wind")], False)


async def test_a_forced_call_that_does_not_come_is_an_error(rig):
    rig.node.script(*[Answer("I would rather not.")] * 4)
    with pytest.raises(openai.InternalServerError, match="tool_choice"):
        await rig.chat(tools=[TIDE], tool_choice="required")


@pytest.mark.parametrize("tools", [[TIDE], [*BUILT_IN, TIDE]])
async def test_tools_restrict_auto_and_are_refused_by_a_named_tag_without_them(rig, tools):
    assert (await rig.chat("hi", model="auto")).model == "gemma2:2b"
    assert (await rig.chat("hi", model="auto", tools=tools)).model == "qwen3:4b"
    assert rig.sent["tools"] == tools
    with pytest.raises(openai.BadRequestError, match=r"gemma2:2b.* does not support tools"):
        await rig.chat(model="gemma2:2b", tools=tools)
    assert len(rig.node.requests) == 2


async def test_open_webuis_own_tools_restrict_nothing(rig):
    for model in ("auto", "gemma2:2b"):
        reply = await rig.chat("hi", model=model, tools=BUILT_IN)
        assert (reply.model, "tools" in rig.sent) == ("gemma2:2b", False)
        assert "tools were dropped" in reply.lmedge["notes"][0]
    assert "notes" not in (await rig.chat(tools=BUILT_IN)).lmedge
    assert rig.sent["tools"] == BUILT_IN
    assert (await rig.chat("hi", model="auto", tools=BUILT_IN, tool_choice="required")).model == "qwen3:4b"


async def test_the_optional_tools_are_a_setting(node, proxy):
    rig = await proxy(await node("gemma2:2b"), routing={"optional_tools": ["tide"]})
    assert (await rig.post(model="gemma2:2b", tools=[TIDE])).status_code == 200
    assert (await rig.post(model="gemma2:2b", tools=BUILT_IN)).status_code == 400


def test_references_are_written_out_because_ollama_drops_them():
    stop = {"type": "object", "properties": {"next": {"$ref": "#/$defs/Stop"}}}
    schema = {"properties": {"first": {"$ref": "#/$defs/Stop", "description": "d"}}, "$defs": {"Stop": stop}}
    expanded = {"type": "object", "properties": {"next": {"type": "object"}}, "description": "d"}
    assert self_contained(schema, lambda _: None) == {"properties": {"first": expanded}}


def test_references_cannot_expand_without_bound():
    definitions = {str(i): {"anyOf": [{"$ref": f"#/$defs/{i + 1}"}] * 10} for i in range(30)}
    assert len(json.dumps(self_contained({"$ref": "#/$defs/0", "$defs": definitions}, lambda _: None))) < 1_000_000


def test_a_long_chain_of_references_is_followed_only_so_far():
    definitions = {str(i): {"$ref": f"#/$defs/{i + 1}"} for i in range(2_000)}
    assert self_contained({"$ref": "#/$defs/0", "$defs": definitions}, lambda _: None) == {"$ref": "#/$defs/101"}


async def test_a_call_in_the_older_form_keeps_its_result_company(rig):
    call = {"role": "assistant", "function_call": {"name": "tide", "arguments": "{}"}}
    await rig.chat([*user("Tides?"), call, {"role": "function", "name": "tide", "content": "14:05"}])
    assert (
        rig.sent["messages"][1]["tool_calls"][0]["function"]["name"] == rig.sent["messages"][2]["tool_name"] == "tide"
    )


async def test_keywords_that_ollama_drops_are_restated(rig):
    given = {
        "const": {"const": "a"},
        "either": {"oneOf": [{"const": 1}, {"type": "string"}]},
        "wrapped": {"allOf": [{"type": "integer"}], "description": "d"},
        "anything": True,
    }
    await rig.chat(tools=[{"type": "function", "function": {"name": "f", "parameters": {"properties": given}}}])
    assert rig.sent["tools"][0]["function"]["parameters"]["properties"] == {
        "const": {"enum": ["a"]},
        "either": {"anyOf": [{"enum": [1]}, {"type": "string"}]},
        "wrapped": {"type": "integer", "description": "d"},
        "anything": {},
    }


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/responses", "/v1/messages", "/api/chat"])
@pytest.mark.parametrize(
    "switch", [{"parallel_tool_calls": False}, {"tool_choice": {"type": "auto", "disable_parallel_tool_use": True}}]
)
async def test_each_way_to_ask_for_one_call_works_in_each_dialect(rig, path, switch):
    rig.node.script(Answer(tool_calls=CALLS))
    fields = {"input": "Hello"} if path == "/v1/responses" else {"max_tokens": 50}
    reply = await rig.post(path, tools=[TIDE], stream=False, **fields, **switch)
    assert ("Oslo" in reply.text, "rhus" in reply.text) == (True, False)
