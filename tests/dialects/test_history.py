"""Nothing in a conversation's history ends the conversation."""

import pytest

from tests.dialects.routes import CHAT, MESSAGES, NATIVE_CHAT, QUESTION, RESPONSES, ask, notes, said
from tests.rig import PIXEL, picture, user

URL = f"data:image/png;base64,{PIXEL}"
IMAGE_BLOCK = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXEL}}
PDF = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": PIXEL}}
USE = {"type": "tool_use", "id": "c", "name": "tide", "input": {"port": "Oslo"}}
LATER = [said("assistant", "I see."), *user(QUESTION)]
IMAGES = {
    CHAT: picture(),
    NATIVE_CHAT: [said("user", "What is this?", images=[PIXEL])],
    RESPONSES: user([{"type": "input_image", "image_url": URL}]),
    MESSAGES: user([IMAGE_BLOCK]),
}
UNREADABLE = [
    (CHAT, picture("http://127.0.0.1/cat.png"), "image_url"),
    (CHAT, picture(f"data:image/svg+xml;base64,{PIXEL}"), "image_url"),
    (CHAT, user([{"type": "file", "file": {"file_id": "f"}}]), "file"),
    (CHAT, user([{"type": "input_audio", "input_audio": {"data": PIXEL}}]), "input_audio"),
    (NATIVE_CHAT, [said("user", "", images=["@"])], "image"),
    (RESPONSES, user([{"type": "input_file", "file_id": "f"}]), "input_file"),
    (RESPONSES, user([{"type": "input_image", "file_id": "f"}]), "input_image"),
    (MESSAGES, user([PDF]), "document"),
    (MESSAGES, user([{"type": "image", "source": {"type": "file", "file_id": "f"}}]), "image"),
]


def round_trip(route, arguments='{"port": "Oslo"}', result="14:05"):
    function = {"name": "tide", "arguments": arguments}
    if route == RESPONSES:
        output = {"type": "function_call_output", "call_id": "c", "output": result}
        return [*user(QUESTION), {"type": "function_call", "call_id": "c", **function}, output]
    if route == MESSAGES:
        output = {"type": "tool_result", "tool_use_id": "c", "content": result}
        return [*user(QUESTION), said("assistant", [USE | {"input": arguments}]), said("user", [output])]
    call = said("assistant", None, tool_calls=[{"id": "c", "function": function}])
    return [*user(QUESTION), call, said("tool", result, tool_call_id="c")]


async def converse(rig, route, turns, model="llama3.2:3b", **fields):
    return await ask(rig, route, model, **{"input" if route == RESPONSES else "messages": turns}, **fields)


async def test_an_old_image_gives_way_for_a_text_tag_but_a_new_one_is_an_error(rig):
    for route, shown in IMAGES.items():
        assert "images were replaced by placeholders" in notes(await converse(rig, route, [*shown, *LATER]))
        first = rig.sent["messages"][0]
        assert (first["content"].endswith("[image omitted]"), "images" in first) == (True, False)
        for turns in (
            shown,
            [*shown, *user("What is it?")],
            [*user("Hi"), said("assistant", "Hello"), *shown],
            [*shown, said("assistant", "It is")],
        ):
            refused = await converse(rig, route, turns)
            assert (refused.status_code, "vision" in refused.text) == (400, True)


async def test_auto_prefers_a_tag_that_can_take_the_history_and_does_without_one(node, proxy):
    rig = await proxy(await node("gemma2:9b", "gemma3:4b", "llama3.2:1b"), routing={"theta": 0})
    for route, shown in IMAGES.items():
        assert notes(await converse(rig, route, [*shown, *LATER], "auto")) == ""
        assert (rig.sent["model"], rig.sent["messages"][0]["images"]) == ("gemma3:4b", [PIXEL])
        assert notes(await converse(rig, route, [*round_trip(route), *LATER], "auto")) == ""
        assert rig.sent["model"] == "llama3.2:1b"
        assert "placeholders" in notes(await converse(rig, route, [*shown, *LATER], "auto/gemma2"))


async def test_a_part_that_no_node_reads_is_a_placeholder_in_history_and_an_error_in_the_newest_turn(rig):
    for route, turn, kind in UNREADABLE:
        assert f"{kind!r} was replaced" in notes(await converse(rig, route, [*turn, *LATER], "gemma3:4b"))
        assert rig.sent["messages"][0]["content"].endswith(f"[{kind} omitted]")
        assert (await converse(rig, route, turn, "gemma3:4b")).status_code == 400


async def test_what_a_tool_returns_is_history_even_when_it_comes_last(rig):
    results = {CHAT: picture()[0]["content"], RESPONSES: IMAGES[RESPONSES][0]["content"], MESSAGES: [IMAGE_BLOCK, PDF]}
    for route, result in results.items():
        assert "placeholder" in notes(await converse(rig, route, round_trip(route, result=result)))
        assert "[image omitted]" in rig.sent["messages"][-1]["content"]
    *asked, read = round_trip(MESSAGES)
    assert "'document'" in notes(await converse(rig, MESSAGES, [*asked, said("user", [*read["content"], PDF])]))


@pytest.mark.parametrize("arguments", ['{"port": "Os', "[1]", '"text"', 7, '{"a":' + "[" * 300])
async def test_a_call_keeps_its_place_without_arguments_that_cannot_be_read(rig, arguments):
    for route in IMAGES:
        assert "arguments of an earlier tool call" in notes(await converse(rig, route, round_trip(route, arguments)))
        _, call, result = rig.sent["messages"]
        assert (call["tool_calls"][0]["function"]["arguments"], result["tool_name"]) == ({}, "tide")


async def test_a_tag_without_tools_gets_calls_and_results_as_text(rig):
    for route in IMAGES:
        assert "passed on as text" in notes(await converse(rig, route, round_trip(route), "gemma2:2b"))
        assert rig.sent["messages"][1:] == [
            said("assistant", '[Called tide with {"port":"Oslo"}]'),
            said("user", "[Result of tide]\n14:05"),
        ]


async def test_the_items_of_hosted_tools_become_placeholders(rig):
    items = [{"type": "web_search_call", "id": "ws_1"}, {"type": "computer_call_output", "output": {}}]
    assert "'web_search_call'" in notes(await converse(rig, RESPONSES, [*user("Hi"), *items, *user(QUESTION)]))
    texts = [message["content"] for message in rig.sent["messages"]]
    assert texts == ["Hi", "[web_search_call omitted]", "[computer_call_output omitted]", QUESTION]
    blocks = [USE | {"type": "server_tool_use"}, {"type": "compaction", "content": "So far: tides."}]
    assert "'server_tool_use'" in notes(await converse(rig, MESSAGES, [said("assistant", blocks), *user(QUESTION)]))
    assert rig.sent["messages"][0]["content"] == "[server_tool_use omitted]\nSo far: tides."


async def test_other_servers_roles_are_translated_and_an_unknown_one_is_passed_on(rig):
    turns = [said(role, "x") for role in ("Developer", "HUMAN", "model", "control", "")]
    for route in IMAGES:
        assert "'control' was passed on" in notes(await converse(rig, route, turns))
        assert [sent["role"] for sent in rig.sent["messages"]] == ["system", "user", "assistant", "control", "user"]


@pytest.mark.parametrize(
    ("overflow", "statuses"), [(None, [200, 400, 200, 400, 400]), ("error", [400] * 5), ("drop_oldest", [200] * 5)]
)
async def test_a_long_history_is_shortened_where_its_api_would_unless_the_setting_says(node, proxy, overflow, statuses):
    routing = {"max_context": 2_048} | ({"overflow": overflow} if overflow else {})
    rig, turns = await proxy(await node("llama3.2:3b"), routing=routing), [*user("tide " * 5_000), *LATER]
    cases = [
        (NATIVE_CHAT, {}),
        (NATIVE_CHAT, {"truncate": False}),
        (RESPONSES, {"truncation": "auto"}),
        (RESPONSES, {}),
        (CHAT, {}),
    ]
    replies = [await converse(rig, route, turns, **fields) for route, fields in cases]
    assert [reply.status_code for reply in replies] == statuses
    assert all("oldest messages were dropped" in notes(reply) for reply in replies if reply.status_code == 200)


async def test_the_user_can_go_on_after_an_image_that_an_agent_sent_for_its_tool(rig):
    turns = [*round_trip(CHAT), *picture(), *user("Skip that.")]
    assert "placeholders" in notes(await converse(rig, CHAT, turns))


async def test_parts_without_a_message_are_the_users(rig):
    assert notes(await converse(rig, RESPONSES, [{"type": "input_text", "text": QUESTION}])) == ""
    assert rig.sent["messages"] == user(QUESTION)
    assert (await converse(rig, RESPONSES, [*user(QUESTION), {"type": "input_file"}])).status_code == 400


async def test_content_under_a_wrong_key_gets_a_note_that_quotes_no_prompt(rig):
    for route in IMAGES:
        assert "'parts'" in notes(await converse(rig, route, [{"role": "user", "parts": ["Hi"]}, *LATER]))
        misspelt = said("system", [{"type": "text", "content": "Be brief."}])
        assert "no field of that name" in notes(await converse(rig, route, [misspelt, *LATER]))
        noted = notes(await converse(rig, route, [said("my secret", "user", **{"a secret": 1})]))
        assert ("role" in noted, "secret" in noted) == (True, False)
