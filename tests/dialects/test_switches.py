"""Each common spelling of a switch works, and what cannot be honoured gives way with a note."""

import json

import anthropic
import ollama
import pytest
from openai.types.chat import ChatCompletion
from openai.types.responses import Response

from lmedge_lab.standin import Answer
from tests.dialects.routes import CHAT, GENERATE, MESSAGES, NATIVE_CHAT, PROMPTS, QUESTION, RESPONSES, ask, notes
from tests.rig import TIDE, tool, user

THINKERS = (CHAT, RESPONSES, MESSAGES, NATIVE_CHAT, GENERATE)
SCHEMA = {"type": "object", "properties": {"a": {"type": "string"}}}
FUNCTION = TIDE["function"]
THINKING = [
    ({"think": "off"}, False),
    ({"enable_thinking": False}, False),
    ({"enableThinking": "false"}, False),
    ({"chat_template_kwargs": {"enable_thinking": False}}, False),
    ({"chat_template_kwargs": {"thinking": False}}, False),
    ({"thinking": {"type": "disabled"}}, False),
    ({"reasoning": {"enabled": False}}, False),
    ({"reasoning_effort": "None"}, False),
    ({"thinking_budget": 0}, False),
    ({"options": {"think": False}}, False),
    ({"enable_thinking": True}, True),
    ({"thinking": {"type": "enabled"}}, True),
    ({"reasoning": {"effort": "LOW"}}, "low"),
    ({"enable_thinking": True, "reasoning_effort": "high"}, "high"),
    ({"chat_template_kwargs": {"reasoning_effort": "medium"}}, "medium"),
]


@pytest.mark.parametrize("route", THINKERS)
async def test_every_spelling_of_thinking(rig, route):
    for fields, think in THINKING:
        assert notes(await ask(rig, route, "qwen3:4b", **fields)) == "", fields
        assert rig.sent["think"] == think, fields
    for switch in ("enable_thinking", "think" if route.startswith("/api") else "thinking"):
        mixed = await ask(rig, route, "qwen3:4b", reasoning_effort="medium", **{switch: False})
        assert ("reasoning_effort was ignored" in notes(mixed), rig.sent["think"]) == (True, False)
    assert "not enforced" in notes(await ask(rig, route, "qwen3:4b", reasoning={"max_tokens": 100}))
    assert rig.sent["think"] is True


async def test_thinking_gives_way_for_a_named_tag_and_is_preferred_by_auto(node, proxy):
    rig = await proxy(await node("llama3.1:8b", "qwen3:4b"), routing={"avoid": {"knowledge": ["qwen3:4b"]}})
    for route in THINKERS:
        assert "does not support thinking" in notes(await ask(rig, route, "llama3.1:8b", reasoning_effort="medium"))
        assert not rig.sent.get("think")
        assert (await ask(rig, route, "auto")).json()["model"] == "llama3.1:8b"
        assert notes(await ask(rig, route, "auto", think=True)) == ""
        assert rig.sent["model"] == "qwen3:4b"


@pytest.mark.parametrize("route", PROMPTS)
async def test_options_and_formats_under_other_servers_names(rig, route):
    given = {"repetition_penalty": 1.2, "topK": 7.9, "stop_sequences": ["x"], "Temperature": 0.5}
    for fields in (given, {"Options": given}):
        assert notes(await ask(rig, route, **fields)) == ""
        assert {"repeat_penalty": 1.2, "top_k": 7, "stop": ["x"], "temperature": 0.5}.items() <= rig.sent[
            "options"
        ].items()
    for fields in (
        {"guided_json": SCHEMA, "response_format": {"type": "json_object"}},
        {"response_format": {"type": "json_object", "schema": SCHEMA}},
    ):
        assert notes(await ask(rig, route, **fields)) == ""
        assert rig.sent["format"] == SCHEMA
    for fields in (
        ({"max_new_tokens": 9}, {"maxTokens": 9}, {"options": {"max_tokens": 9}}) if route != MESSAGES else ()
    ):
        assert notes(await ask(rig, route, **fields)) == ""
        assert rig.sent["options"]["num_predict"] == 9


@pytest.mark.parametrize("route", PROMPTS)
async def test_what_is_ignored_gets_a_note_unless_it_cannot_change_the_answer(rig, route):
    assert notes(await ask(rig, route, store=False, metadata={}, user="u", logit_bias={}, guided_regex=None)) == ""
    ignored = [
        ({"logit_bias": {"1": 5}, "guided_regex": "a+"}, "'logit_bias', 'guided_regex'"),
        ({"options": {"xtc_probability": 0.5}}, "of options that are not supported here were ignored"),
        ({"chat_template_kwargs": {"persona": "x"}}, "'persona'"),
        ({"min_p": "tiny"}, "min_p"),
        ({"top_p": 1.5}, "top_p was out of range, so 1 was used"),
    ]
    for fields, words in ignored:
        assert words in notes(await ask(rig, route, **fields))
    assert rig.sent["options"]["top_p"] == 1


async def test_keys_in_any_case_and_bytes_that_are_not_utf_8(rig):
    body = {"MODEL": "llama3.2:3b", "Messages": [{"Role": "User", "Content": "Café?"}], "Stream": False}
    assert notes(await rig.http.post(NATIVE_CHAT, json=body)) == ""
    assert rig.sent["messages"] == user("Café?")
    latin = await rig.http.post(NATIVE_CHAT, content=json.dumps(body, ensure_ascii=False).encode("latin-1"))
    assert ("not valid UTF-8" in notes(latin), rig.sent["messages"]) == (True, user("Caf\ufffd?"))
    assert "last message is empty" in notes(await ask(rig, NATIVE_CHAT, messages=[{"role": "user", "text": "Hi"}]))


async def test_a_tool_that_no_node_can_run_is_dropped_unless_it_is_required(rig):
    search = {"type": "web_search_20250305", "name": "web_search"}
    cases = [
        (CHAT, [TIDE, {"type": "web_search"}], {"type": "web_search"}),
        (NATIVE_CHAT, [TIDE, {"type": "web_search"}], {"type": "web_search"}),
        (RESPONSES, [{"type": "function", **FUNCTION}, {"type": "web_search"}], {"type": "web_search"}),
        (MESSAGES, [{"name": "tide", "input_schema": {}}, search], {"type": "tool", "name": "web_search"}),
    ]
    for route, tools, choice in cases:
        assert "'web_search' was dropped" in notes(await ask(rig, route, tools=tools))
        assert [sent["function"]["name"] for sent in rig.sent["tools"]] == ["tide"]
        assert "dropped" in notes(await ask(rig, route, "gemma2:2b", tools=tools[1:]))
        assert (await ask(rig, route, tools=tools, tool_choice=choice)).status_code == 400
        assert (await ask(rig, route, tools=tools[1:], tool_choice="any")).status_code == 400


async def test_auto_answers_without_tools_where_no_tag_has_them(node, proxy):
    rig = await proxy(await node("gemma2:2b"))
    assert "tools were dropped" in notes(await ask(rig, CHAT, "auto", tools=[TIDE]))
    assert (await ask(rig, CHAT, "auto", tools=[TIDE], tool_choice="required")).status_code == 400


async def test_the_older_functions_get_a_function_call(rig):
    written = '{"name": "tide", "arguments": {"port": "Oslo"}}'
    rig.node.script(Answer(written), Answer(written))
    fields = {"functions": [FUNCTION], "function_call": {"name": "tide"}}
    [choice] = ChatCompletion.model_validate((await ask(rig, CHAT, **fields)).json()).choices
    call = choice.message.function_call
    assert (choice.finish_reason, call.name, call.arguments) == ("function_call", "tide", '{"port":"Oslo"}')
    *_, called, last = (chunk.choices[0] for chunk in await rig.chunks(**fields))
    assert (called.delta.function_call.name, last.finish_reason) == ("tide", "function_call")


async def test_no_tokens_warms_the_cache_for_anthropic_and_is_no_limit_for_openai(rig):
    async with anthropic.AsyncAnthropic(base_url=rig.url, api_key="any", max_retries=0) as sdk:
        asked = {"model": "llama3.2:3b", "messages": user(QUESTION), "max_tokens": 0}
        async with sdk.messages.stream(**asked) as stream:
            for reply in (await stream.get_final_message(), await sdk.messages.create(**asked)):
                assert (reply.content, reply.stop_reason, reply.usage.output_tokens) == ([], "max_tokens", 0)
    assert (rig.sent["messages"], rig.sent["options"]["num_predict"]) == (user(QUESTION), 1)
    assert "no limit" in notes(await ask(rig, CHAT, max_tokens=0))
    assert "num_predict" not in rig.sent.get("options", {})


async def test_any_key_may_pull_what_it_can_already_use(node, proxy):
    keys = [{"name": "ann", "key": "a" * 20, "models": ["llama*"]}]
    rig = await proxy(await node("llama3.2:3b", "gemma2:2b"), keys=keys)
    async with ollama.AsyncClient(rig.url, headers={"authorization": f"Bearer {'a' * 20}"}) as sdk:
        assert (await sdk.pull("Llama3.2:3b")).status == "success"
        assert [line.status async for line in await sdk.pull("auto", stream=True)] == ["success"]
        with pytest.raises(ollama.ResponseError, match="An admin key is needed"):
            await sdk.pull("gemma2:2b")


async def test_a_set_embedding_overflow_of_error_holds_on_ollamas_route_too(node, proxy):
    rig = await proxy(await node("nomic-embed-text:latest"), routing={"embedding_overflow": "error"})
    reply = await rig.http.post("/api/embed", json={"model": "nomic-embed-text", "input": "ebb and flow " * 8_000})
    assert (reply.status_code, "maximum context length" in reply.text) == (400, True)


@pytest.mark.parametrize("route", [CHAT, RESPONSES, MESSAGES, NATIVE_CHAT])
async def test_every_apis_form_of_tool_choice(rig, route):
    rig.node.respond = lambda *_: Answer('{"name": "tide", "arguments": {"port": "Oslo"}}')
    cases = [
        ("tide", ["tide"], True),
        ({"name": "tide"}, ["tide"], True),
        ({"type": "tool", "toolName": "tide"}, ["tide"], True),
        ({"type": "function", "function": "tide"}, ["tide"], True),
        ({"type": "Function", "Function": {"Name": "tide"}}, ["tide"], True),
        ({"type": "allowed_tools", "mode": "auto", "tools": [TIDE, {"type": "web_search"}]}, ["tide"], False),
        ({"type": "none", "function": {"name": "tide"}}, [], False),
        ("ANY", ["tide", "wind"], True),
        ({}, ["tide", "wind"], False),
    ]
    for choice, offered, is_forced in cases:
        reply = await ask(rig, route, tools=[TIDE, tool("wind")], tool_choice=choice)
        assert notes(reply) == ""
        names = [sent["function"]["name"] for sent in rig.sent.get("tools", ())]
        assert (names, "format" in rig.sent) == (offered, is_forced), choice
        if route == RESPONSES:
            Response.model_validate(reply.json())
