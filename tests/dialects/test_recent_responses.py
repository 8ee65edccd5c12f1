import openai
import pytest

from lmedge_config.schema import ResponseSettings
from lmedge_lab.standin import Answer
from lmedge_proxy.api.responses.recent import RecentResponses
from tests.dialects.routes import RESPONSES, ask, said
from tests.rig import TIDE, until, user

TAG = "llama3.2:3b"


def reference(item):
    return {"type": "item_reference", "id": item.id}


async def test_previous_response_id_carries_the_conversation_on_without_its_instructions(rig):
    rig.node.script(Answer("At noon."), Answer("At six."))
    first = await rig.sdk.responses.create(model=TAG, input="High?", instructions="Be brief.")
    async with rig.sdk.responses.stream(model=TAG, input="Low?", previous_response_id=first.id) as stream:
        second = await stream.get_final_response()
    await rig.sdk.responses.create(model=TAG, input="Why?", previous_response_id=second.id, instructions="Explain.")
    turns = [*user("High?"), said("assistant", "At noon."), *user("Low?"), said("assistant", "At six."), *user("Why?")]
    assert (rig.sent["messages"], second.previous_response_id) == ([said("system", "Explain."), *turns], first.id)
    await rig.sdk.responses.create(model=TAG, input="Sure?", previous_response_id=first.id)
    assert rig.sent["messages"] == [*turns[:2], *user("Sure?")]


async def test_a_call_and_its_reasoning_come_back_by_either_kind_of_reference(rig):
    rig.node.script(Answer('{"name": "tide", "arguments": {"port": "Oslo"}}', thinking="Look it up."))
    tools = [{"type": "function", **TIDE["function"]}]
    first = await rig.sdk.responses.create(model="qwen3:4b", input="High?", tools=tools, tool_choice="required")
    result = {"type": "function_call_output", "call_id": first.output[-1].call_id, "output": "14:05"}
    by_item = {"input": [*user("High?"), *map(reference, first.output), result]}
    for fields in (by_item, {"previous_response_id": first.id, "input": [result]}):
        await rig.sdk.responses.create(model="qwen3:4b", tools=tools, **fields)
        _, call, answer = rig.sent["messages"]
        assert (call["thinking"], call["tool_calls"][0]["function"]["arguments"]) == ("Look it up.", {"port": "Oslo"})
        assert (answer["tool_name"], answer["content"]) == ("tide", "14:05")


async def test_a_stream_that_its_client_stopped_can_be_referred_to(rig):
    stream = await rig.sdk.responses.create(model=TAG, input="Hi", stream=True)
    item = await anext(event.item async for event in stream if event.type == "response.output_item.added")
    await stream.close()
    await until(rig.traces)
    await rig.sdk.responses.create(model=TAG, input=[*user("Hi"), reference(item), *user("Go on")])
    assert [message["role"] for message in rig.sent["messages"]] == ["user", "assistant", "user"]


async def test_a_response_is_gone_with_store_false_or_once_deleted(rig):
    unkept, deleted = [await rig.sdk.responses.create(model=TAG, input="Hi", store=store) for store in (False, True)]
    await rig.sdk.responses.delete(deleted.id)
    for reply in (unkept, deleted):
        asked = {"previous_response": {"previous_response_id": reply.id}, "item": {"input": [reference(*reply.output)]}}
        for kind, fields in asked.items():
            with pytest.raises(openai.BadRequestError, match="Send the whole conversation") as refused:
                await rig.sdk.responses.create(model=TAG, **{"input": "And?", **fields})
            assert refused.value.code == f"{kind}_not_found"


async def test_a_response_belongs_to_its_key(node, proxy):
    keys = [{"name": "ann", "key": "a" * 20}, {"name": "bob", "key": "b" * 20, "admin": True}]
    rig = await proxy(await node(TAG), keys=keys)
    ann, bob = ({"authorization": f"Bearer {key['key']}"} for key in keys)
    first = (await ask(rig, RESPONSES, headers=ann)).json()
    assert (await rig.http.delete(f"{RESPONSES}/{first['id']}", headers=bob)).status_code == 404
    for fields in ({"previous_response_id": first["id"]}, {"input": [{"id": first["output"][0]["id"]}]}):
        assert [(await ask(rig, RESPONSES, headers=key, **fields)).status_code for key in (bob, ann)] == [400, 200]


async def test_what_is_referred_to_counts_against_the_size_of_a_body(node, proxy):
    rig = await proxy(await node(TAG), limits={"body_mb": 0.1})
    rig.node.script(Answer("tide " * 400))
    first = await rig.sdk.responses.create(model=TAG, input="Hi")
    assert "limits.body_mb" in (await ask(rig, RESPONSES, input=[reference(*first.output)] * 100)).text


def test_an_entry_lasts_for_its_age_after_its_last_use():
    now = 0
    recent, settings = RecentResponses(lambda: now), ResponseSettings(max_age_s=10)
    for name in ("used", "unused"):
        recent.put("ann", name, b"x", settings)
    found = []
    for now, name in ((9, "used"), (18, "unused"), (18, "used"), (29, "used")):  # noqa: B007
        found.append(recent.get("ann", name, settings))
    assert (found, recent.size_bytes) == ([b"x", None, b"x", None], 0)


def test_memory_is_bounded_and_the_key_that_holds_most_gives_way():
    recent, settings = RecentResponses(), ResponseSettings(max_mb=0.01)
    recent.put("ann", "hers", b"x" * 1_000, settings)
    for number in range(50):
        recent.put("bob", str(number), b"x" * 1_000, settings)
        assert recent.size_bytes <= 10_000
    recent.put("bob", "huge", b"x" * 10_000, settings)
    asked = [("ann", "hers"), ("bob", "49"), ("bob", "0"), ("bob", "huge")]
    assert [bool(recent.get(owner, name, settings)) for owner, name in asked] == [True, True, False, False]


async def test_the_values_of_earlier_turns_count_against_the_limit(node, proxy):
    rig = await proxy(await node(TAG), limits={"body_mb": 10})
    call = {"type": "function_call", "name": "f", "arguments": {"a": [0] * 60_000}}
    fields = {"input": [*user("Hi"), call, *user("Go on")], "truncation": "auto"}
    first = (await ask(rig, RESPONSES, **fields)).json()
    assert "JSON values" in (await ask(rig, RESPONSES, previous_response_id=first["id"], **fields)).text
