"""Prompts, answers and refusals."""

import json
from dataclasses import replace

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.devices import INSTANT
from lmedge_lab.prompt_text import Prompt, PromptCache
from lmedge_lab.standin import Answer, StandIn
from tests.lab.standin_client import SMALL, chat, exchange, stream, user

TOOLS = [{"type": "function", "function": {"name": "tide", "description": "When the water is high"}}]
SMALL_WINDOW = {"num_ctx": 1024}


@pytest.fixture
async def standin():
    async with StandIn(INSTANT, CATALOG.values()) as standin:
        yield standin


async def test_the_default_answer_owns_up_and_depends_only_on_the_prompt(standin):
    replies = [await chat(standin, f"Question {number}") for number in range(20)]
    assert all(30 <= reply["eval_count"] <= 200 for reply in replies)
    assert len({reply["eval_count"] for reply in replies}) > 3

    text = "".join(line["message"]["content"] for line in await stream(standin, "Question 0"))
    assert text == replies[0]["message"]["content"]
    assert f"simulated answer from {SMALL} on {INSTANT.name}" in text


async def test_requests_and_their_headers_are_kept(standin):
    body = {"model": "absent", "messages": [user("Hi")], "unknown": None}
    async with exchange(standin, "POST", "/api/chat", json=body, headers={"X-Mark": "1"}):
        assert list(standin.requests) == [body]
        assert [headers["x-mark"] for headers in standin.request_headers] == ["1"]


async def test_a_cached_prompt_is_counted_but_takes_no_time_until_a_reload():
    async with StandIn(replace(INSTANT, prefill_rate=10_000), [SMALL]) as standin:
        cold, warm = [await chat(standin, "word " * 1000) for _ in range(2)]
        reloaded = await chat(standin, "word " * 1000, options={"num_ctx": 2048})
    assert cold["prompt_eval_count"] == warm["prompt_eval_count"]
    assert warm["prompt_eval_duration"] < min(cold["prompt_eval_duration"], reloaded["prompt_eval_duration"]) / 2


@pytest.mark.parametrize(("text", "uncached"), [("abcdefgh", 1), ("abcdXXXX", 2), ("Xbcdefgh", 4)])
def test_only_a_common_prefix_is_cached(text, uncached):
    cache = PromptCache(slots=1)
    cache.remember("Xbcdefgh")
    cache.remember("abcdefghij")
    assert cache.uncached_tokens(Prompt(text, 4), chars_per_token=2) == uncached


async def test_tools_and_images_count_toward_the_prompt(standin):
    plain = (await chat(standin))["prompt_eval_count"]
    with_tools = await chat(standin, tools=TOOLS)
    with_image = await chat(standin, model="gemma3:4b", messages=[user("Hello") | {"images": ["AAAA"]}])
    assert with_tools["prompt_eval_count"] > plain + 20
    assert "tool_calls" not in with_tools["message"]
    assert with_image["prompt_eval_count"] == plain + 768


async def test_one_long_message_is_cut_to_half_the_window(standin):
    assert (await chat(standin, "word " * 2000, options=SMALL_WINDOW))["prompt_eval_count"] == 514


async def test_old_turns_are_dropped_but_the_system_prompt_stays(standin):
    system, recent = {"role": "system", "content": "rule " * 50}, [user("Recent"), user("Last")]
    long = await chat(standin, messages=[system, user("word " * 2000), *recent], options=SMALL_WINDOW)
    short = await chat(standin, messages=[system, *recent], options=SMALL_WINDOW)
    assert long["prompt_eval_count"] == short["prompt_eval_count"]


async def test_an_overflow_gives_the_true_count(standin):
    standin.chars_per_token = 0.5
    refused = await chat(standin, "word " * 200, truncate=False, options=SMALL_WINDOW)
    served = await chat(standin, "word " * 200, truncate=False)
    assert refused["status"] == 400
    assert json.loads(refused["error"])["error"]["n_prompt_tokens"] == served["prompt_eval_count"] > 2000


@pytest.mark.parametrize(("think", "thinks"), [(None, True), ("low", True), (False, False)])
async def test_thinking_is_on_unless_turned_off(standin, think, thinks):
    message = (await chat(standin, model="qwen3:4b", think=think))["message"]
    assert ("thinking" in message) == thinks
    assert message["content"]


async def test_num_predict_and_stop_cut_the_answer(standin):
    lines = await stream(standin, options={"num_predict": 3})
    assert (len(lines), lines[-1]["eval_count"], lines[-1]["done_reason"]) == (4, 3, "length")

    reply = await chat(standin, options={"stop": [" from", " answer"]})
    assert (reply["message"]["content"], reply["done_reason"]) == ("This is a simulated", "stop")


@pytest.mark.parametrize(("on_done_line", "calls_by_line"), [(False, [1, 1, 0]), (True, [2])])
async def test_tool_calls_arrive_whole(standin, on_done_line, calls_by_line):
    standin.script(Answer(tool_calls=[("tide", {"port": "Oslo"}), ("tide", {})], calls_on_done_line=on_done_line))
    calls = [line["message"].get("tool_calls", []) for line in await stream(standin, tools=TOOLS)]
    assert [len(each) for each in calls] == calls_by_line
    assert [call["function"] for each in calls for call in each] == [
        {"index": 0, "name": "tide", "arguments": {"port": "Oslo"}},
        {"index": 1, "name": "tide", "arguments": {}},
    ]


@pytest.mark.parametrize(
    ("schema", "value"),
    [
        ({"const": None}, None),
        ({"enum": ["Grüße 🌍", "other"]}, "Grüße 🌍"),
        ({"type": "string", "maxLength": 3}, "sim"),
        ({"type": ["integer", "null"], "exclusiveMinimum": 10, "multipleOf": 5}, 15),
        ({"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}, 0.5),
        ({"type": "array", "items": {"type": "boolean"}, "minItems": 2}, [True, True]),
        ({"anyOf": [{"type": "null"}, {"type": "string"}]}, None),
        ({"type": "object", "required": ["undescribed"]}, {"undescribed": "simulated"}),
        (
            {"allOf": [{"properties": {"a": {"const": 1}}}, {"properties": {"b": {"const": 2}}}]},
            {"a": 1, "b": 2},
        ),
        (
            {
                "$ref": "#/$defs/tree",
                "$defs": {"tree": {"properties": {"twigs": {"items": {"$ref": "#/$defs/tree"}}}}},
            },
            {"twigs": []},
        ),
    ],
)
async def test_the_answer_satisfies_the_schema(standin, schema, value):
    assert json.loads((await chat(standin, format=schema))["message"]["content"]) == value


async def test_json_format_gives_an_object(standin):
    assert "simulated" in json.loads((await chat(standin, format="json"))["message"]["content"])["answer"]


@pytest.mark.parametrize(
    ("fields", "status", "text"),
    [
        ({"model": ""}, 400, "model is required"),
        ({"model": "two words"}, 400, "invalid model name"),
        ({"keep_alive": "-1"}, 400, "missing unit"),
        ({"top_logprobs": 21}, 400, "top_logprobs"),
        ({"messages": [user([{"type": "text"}])]}, 400, "content"),
        ({"messages": [user("") | {"images": ["data:image/png;base64,AAAA"]}]}, 400, "base64"),
        ({"messages": [user("") | {"tool_calls": [{"function": {"arguments": "{}"}}]}]}, 400, "arguments"),
        ({"format": {"$ref": "#/absent"}}, 400, "schema"),
        ({"options": {"stop": "END"}}, 500, 'option "stop" must be of type array'),
        ({"options": {"num_ctx": True}}, 500, 'option "num_ctx" must be of type integer'),
    ],
)
async def test_bad_requests_are_refused(standin, fields, status, text):
    reply = await chat(standin, **fields)
    assert (reply["status"], standin.active) == (status, 0)
    assert text in reply["error"]


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b'{"model":"\xff"}'])
async def test_a_body_that_is_no_json_object_is_refused(standin, body):
    async with exchange(standin, "POST", "/api/chat", data=body) as response:
        assert (response.status, list(await response.json())) == (400, ["error"])


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://localhost:3000"}, 200),
        ({"Origin": "http://localhost.example"}, 403),
        ({"Host": "pi.local:11434"}, 200),
        ({"Host": "chat.example"}, 403),
    ],
)
async def test_only_local_hosts_and_origins_are_served(standin, headers, status):
    async with exchange(standin, "GET", "/", headers=headers) as response:
        assert response.status == status
