"""A stream whose node fails is finished on another, where that is safe."""

import dataclasses
import json

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Answer, Fault, Replay
from tests.rig import TIDE, picture, user

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG, TEXT = "llama3.2:3b", "The tide turns twice a day, and the harbour empties each time."
CRASH = Fault("error_line", 3, answer=Answer(TEXT))


@pytest.fixture
def cluster(node, proxy):
    """Every node knows the same answer, and the first ones break it as told."""

    async def start(*faults, tag=TAG, answer=None, **settings):
        nodes = [await node(tag) for _ in range(len(faults) + 1)]
        pending = list(faults)
        for each in nodes:
            each.respond = lambda *_, own=each: (
                pending.pop(0) if pending and not is_counting(own.requests[-1]) else answer or Answer(TEXT)
            )
        return await proxy(*nodes, **settings)

    return start


def is_counting(sent):
    return sent.get("options", {}).get("num_predict") == 1


async def outcome(rig, **fields):
    """The text, and the error's code if there was one."""
    *chunks, last = await rig.events(**fields)
    assert sum("role" in each["choices"][0]["delta"] for each in chunks) == 1
    text = "".join(each["choices"][0]["delta"].get("content", "") for each in chunks)
    return text, None if last == "[DONE]" else last["error"]["code"]


def line(text="", **message):
    return json.dumps({"message": {"content": text, **message}}).encode() + b"\n"


@pytest.mark.parametrize("kind", ["error_line", "disconnect", "silent_end", "garbage"])
async def test_the_client_sees_one_answer_and_the_trace_both_attempts(cluster, kind):
    rig = await cluster(Fault(kind, 3, answer=Answer(TEXT)), registry={"store_text": True})
    assert await outcome(rig) == (TEXT, None)
    [trace] = await rig.traces()
    assert ([each["node"] for each in trace["retried"]], trace["node"], trace["outcome"]) == (["a"], "b", "ok")
    assert (trace["answer"]["text"], trace["observations"]["response_bytes"]) == (TEXT, len(TEXT))
    # The times are two nodes' together, so they say nothing of either.
    assert (await rig.status())["nodes"][1]["decode_gb_s"] is None


@pytest.mark.parametrize(
    ("path", "fields"),
    [
        ("/api/chat", {}),
        ("/api/generate", {"prompt": "Hello"}),
        ("/v1/messages", {"max_tokens": 99}),
        ("/v1/responses", {"input": "Hello"}),
        ("/v1/completions", {"prompt": "Hello"}),
    ],
)
async def test_in_every_dialect(cluster, path, fields):
    rig = await cluster(CRASH, registry={"store_text": True})
    body = (await rig.post(path, stream=True, **fields)).text
    assert ("was resumed on node b" in body, "encountered" in body) == (True, False)
    assert (await rig.traces())[0]["answer"]["text"] == TEXT


@pytest.mark.parametrize(("limit", "breaks"), [(5, 1), (3, 1), (8, 2)])
async def test_the_token_limit_and_the_usage_are_those_of_the_whole_answer(cluster, limit, breaks):
    rig = await cluster(*[CRASH] * breaks)
    *chunks, last, usage = await rig.chunks(max_tokens=limit, stream_options={"include_usage": True})
    pieces = [each.choices[0].delta.content for each in chunks if each.choices[0].delta.content]
    assert (len(pieces), usage.usage.completion_tokens, last.choices[0].finish_reason) == (limit, limit, "length")
    assert TEXT.startswith("".join(pieces))


async def test_a_request_does_not_go_round_the_cluster(cluster):
    text, code = await outcome(rig := await cluster(*[CRASH] * 5))
    assert (TEXT.startswith(text), code, len((await rig.traces())[0]["retried"])) == (True, "node_error", 3)


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize(("tag", "fields"), [(TAG, {"tools": [TIDE]}), ("gemma3:4b", {"messages": picture()})])
async def test_tools_and_images_need_a_template_that_leaves_the_turn_open(cluster, tag, fields, is_open):
    rig = await cluster(CRASH, tag=tag)
    rig.nodes[1].leaves_turn_open = is_open
    assert await outcome(rig, model=tag, **fields) == ((TEXT, None) if is_open else (TEXT[:10], "node_error"))
    assert await rig.taken_out() == ["a"]


async def test_the_clients_own_opening_is_added_to(cluster):
    rig = await cluster(Replay(200, {}, [line(" tide")]))
    rig.nodes[1].leaves_turn_open = True
    messages = [*user("Hello"), {"role": "assistant", "content": "The"}]
    assert await outcome(rig, messages=messages, tools=[TIDE]) == (TEXT.removeprefix("The"), None)


CALL = line(tool_calls=[{"function": {"name": "tide", "arguments": {}}}])


@pytest.mark.parametrize(
    ("fault", "fields", "settings"),
    [
        (CRASH, {}, {"routing": {"resume": False}}),
        (CRASH, {"response_format": {"type": "json_object"}}, {}),
        (CRASH, {"lmedge": {"node": "a"}}, {}),
        (Replay(200, {}, [line("The"), CALL]), {"tools": [TIDE]}, {}),
        (Replay(200, {}, [line(" ha")] * 31), {}, {}),
        (Replay(200, {}, [line(thinking="Hm")]), {}, {}),
        (Replay(200, {}, [line(thinking="Hm"), line("The")]), {"tools": [TIDE]}, {}),
    ],
    ids=["off", "JSON", "pinned", "a call", "a loop", "in a thought", "thought left out"],
)
async def test_anything_else_ends_in_an_error(cluster, fault, fields, settings):
    rig = await cluster(fault, **settings)
    rig.nodes[1].leaves_turn_open = True
    assert (await outcome(rig, **fields))[1] in ("node_error", "incomplete_answer")
    assert [sent for sent in rig.nodes[1].requests if "_debug_render_only" not in sent] == []


async def test_only_the_same_weights_will_do(node, proxy):
    other = dataclasses.replace(CATALOG[TAG], weights="other")
    rig = await proxy(await node(TAG), await node(other, "llama3.2:1b"))
    for each in rig.nodes:
        each.script(CRASH)
    assert (await outcome(rig))[1] == "node_error"
    assert sum(len(each.requests) for each in rig.nodes) == 1


async def test_a_version_that_does_not_show_its_prompt_is_not_trusted(cluster):
    rig = await cluster(CRASH)
    rig.nodes[1].script(Replay(200, {}, [b'{"message":{"content":"The"},"done":true}']))
    assert await outcome(rig) == (TEXT[:10], "node_error")
