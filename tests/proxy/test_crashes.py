"""A request that crashes Ollama, and errors that quote the caller. The texts are those of a real Ollama."""

import asyncio
import json
from dataclasses import replace

import openai
import pytest

from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Fault, Hold
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.lifecycle import crashes
from tests.queueing import held
from tests.rig import TIDE, until, user

TAG = "llama3.2:3b"
SCHEMA = {"type": "object", "properties": {"a": {"type": "string", "pattern": r"^(\w*\s?)*$"}}, "required": ["a"]}
STRUCTURED = {"response_format": {"type": "json_schema", "json_schema": {"name": "x", "schema": SCHEMA}}}
AT_ONCE = Fault("status", message="model runner has unexpectedly stopped, this may be due to resource limitations")
MIDWAY = Fault("error_line", 2, message="an error was encountered while running the model: signal arrived during cgo")
MISMATCH = "The model produced output that does not match the expected peg-native format"


async def crashing(node, proxy, fault, count=4):
    rig = await proxy(*[await node(TAG) for _ in range(count)], discovery_s=600)
    for each in rig.nodes:
        each.respond = lambda _, prompt: fault if prompt == "Hello" else None
    return rig


@pytest.mark.parametrize(
    ("fault", "asked"),
    [(AT_ONCE, STRUCTURED | {"n": 4}), (MIDWAY, STRUCTURED), (AT_ONCE, {"tools": [TIDE], "tool_choice": "required"})],
)
async def test_a_crash_harms_two_nodes_at_most_however_often_it_is_sent(node, proxy, fault, asked):
    rig = await crashing(node, proxy, fault)
    for _ in range(2):
        with pytest.raises(openai.BadRequestError, match="likely cause is the request's") as refused:
            await rig.sdk.with_options(max_retries=2).chat.completions.create(
                model=TAG, messages=user("Hello"), **asked
            )
        assert refused.value.code == "request_crashed_node"
    assert sorted(len(each.requests) for each in rig.nodes) == [0, 0, 1, 1]
    assert await rig.taken_out() == []


async def test_a_batch_sent_at_once_harms_two_nodes_at_most(node, proxy):
    rig = await crashing(node, proxy, MIDWAY)
    replies = await asyncio.gather(*(rig.post(**STRUCTURED) for _ in range(8)))
    assert {reply.json()["error"]["code"] for reply in replies} == {"request_crashed_node"}
    assert (sum(bool(each.requests) for each in rig.nodes), await rig.taken_out()) == (2, [])


async def test_a_batch_spreads_over_all_nodes_once_its_first_answers_are_under_way(node, proxy):
    rig = await proxy(*[await node(TAG) for _ in range(3)], discovery_s=600)
    holds = [Hold(after_lines=40) for _ in rig.nodes]
    for each, hold in zip(rig.nodes, holds, strict=True):
        each.script(hold)
    long = {"const": "tide " * 100}
    asked = [asyncio.create_task(rig.post(lmedge={"node": name}, format=long)) for name in "abc"]
    await until(lambda: all(hold.reached.is_set() for hold in holds))
    for hold in holds:
        hold.release()
    assert [(await task).status_code for task in asked] == [200] * 3


async def test_a_second_crashing_schema_gets_no_more_tries_for_coming_just_after_the_first(node, proxy):
    rig = await crashing(node, proxy, AT_ONCE, count=1)
    for title in "ab":
        assert (await rig.post(format=SCHEMA | {"title": title})).status_code == 400
    assert len(rig.node.requests) == 4


async def test_a_node_that_crashes_under_schemas_that_work_elsewhere_is_left_out(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=600)
    rig.node.respond = lambda *_: MIDWAY
    for number in range(3):
        assert await rig.taken_out() == []
        schema = SCHEMA | {"title": str(number)}
        assert "error" in (await rig.events(format=schema, lmedge={"node": "a"}))[-1]
        assert (await rig.post(format=schema)).json()["lmedge"]["node"] == "b"
    assert await rig.taken_out() == ["a"]


async def test_running_out_of_memory_is_not_put_down_to_a_schema(node, proxy):
    fault = Fault("status", message="an error was encountered while running the model: CUDA error: out of memory")
    rig = await crashing(node, proxy, fault, count=1)
    assert (await rig.post(**STRUCTURED)).status_code == 502
    assert (await rig.post(messages=user("Other"), **STRUCTURED)).status_code == 200


async def test_a_stream_is_told_the_cause_and_the_schema_is_tried_again_later(node, proxy, monkeypatch):
    rig = await crashing(node, proxy, MIDWAY, count=1)
    for _ in range(2):
        assert "request's schema" in (await rig.events(**STRUCTURED))[-1]["error"]["message"]
    assert (await rig.post(messages=user("Other"), **STRUCTURED)).status_code == 400
    monkeypatch.setattr(crashes, "_LONGEST_S", 0)
    assert (await rig.post(messages=user("Other"), **STRUCTURED)).status_code == 200


async def test_a_schema_keeps_away_from_the_one_node_that_it_crashes(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG), discovery_s=600)
    rig.node.respond = lambda *_: AT_ONCE
    assert [(await rig.chat(**STRUCTURED)).lmedge["node"] for _ in range(3)] == ["b"] * 3
    assert (len(rig.node.requests), await rig.taken_out()) == (1, [])


async def test_a_node_that_dies_under_a_schema_that_works_does_not_bar_that_schema(node, proxy):
    rig = await proxy((await node(TAG, device=replace(INSTANT, slots=2)), {"slots": 2}), discovery_s=600)
    await rig.chat(**STRUCTURED)
    under_way = [await held(rig.node, rig.post(**STRUCTURED), after_lines=0) for _ in range(2)]
    for request in list(rig.node.inside.values()):
        request.transport.abort()
    assert [(await task).status_code for task, _ in under_way] == [200, 200]


async def test_a_request_that_the_crash_takes_along_opens_no_breaker(node, proxy):
    rig = await proxy((await node(TAG), {"slots": 2}), await node(TAG), discovery_s=600)
    rig.node.script(hold := Hold(), AT_ONCE, AT_ONCE, AT_ONCE, AT_ONCE)
    culprit = asyncio.create_task(rig.post(lmedge={"node": "a"}, **STRUCTURED))
    await hold.reached.wait()
    assert (await rig.post(lmedge={"node": "a"})).status_code == 502
    assert await rig.taken_out() == []
    hold.release()
    await culprit


@pytest.mark.parametrize(
    ("status", "text", "kind"),
    [
        (500, 'template: :1: function "out_of_memory" not defined', "BadRequest"),
        (500, 'template: :1:3: executing "" at <.Prompt.out_of_memory>: can\'t evaluate field', "BadRequest"),
        (500, 'template: :1: unexpected "CUDA error: unable to load model" in operand', "BadRequest"),
        (500, 'invalid format: "\\"exceeds the context length\\""; expected "json"', "BadRequest"),
        (500, 'option "out of memory" must be of type float32', "BadRequest"),
        (400, 'time: invalid duration "connection refused"', "BadRequest"),
        (400, "JSON schema conversion failed: Unrecognized schema: GGML_ASSERT", "BadRequest"),
        (500, "Jinja Exception: Unexpected role: failed to allocate", "BadRequest"),
        (400, "a refusal that is new: out of memory", "BadRequest"),
        (500, "tool 'out of memory' not found", "BadAnswer"),
        (500, "failed to parse JSON: cudaMalloc failed", "BadAnswer"),
        (500, "error parsing tool call: unable to load model", "BadAnswer"),
        (500, MISMATCH, "BadAnswer"),
        (500, f"llama-server chat error: map[code:500 message:{MISMATCH} type:server_error]", "BadAnswer"),
        # A prompt that asks about an error does not hide that error either.
        (500, "llama-server process has terminated: cudaMalloc failed: out of memory", "OutOfMemory"),
        (500, "CUDA error: out of memory", "OutOfMemory"),
        (400, "request (5000 tokens) exceeds the available context size (4096 tokens)", "Overflow"),
    ],
)
def test_the_callers_words_decide_nothing(status, text, kind):
    sent = json.dumps({"prompt": text}).encode()
    assert type(classify("a", status, json.dumps({"error": text}), sent)).__name__ == kind


async def test_output_that_llama_server_cannot_parse_is_one_bad_answer(node, proxy):
    rig = await proxy(await node(TAG), await node(TAG))
    rig.node.script(Fault("error_line", 2, message=MISMATCH))
    assert (await rig.post()).status_code == 200
    assert await rig.taken_out() == []
