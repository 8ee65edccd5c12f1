"""What a client's request becomes on the node, and what the node's reply becomes for the client."""

import json

import openai
import pydantic
import pytest

from lmedge_lab.standin import Answer
from tests.rig import PIXEL, picture, user


async def test_nothing_is_sent_that_the_client_did_not_set(rig):
    headers = {"origin": "http://localhost:3000", "x-private": "1"}
    await rig.chat(extra_body={"unknown": 1, "temperature": None, "stop": []}, user="me", n=1, extra_headers=headers)
    assert rig.sent == {"model": "llama3.2:3b", "messages": user("Hello"), "stream": True, "truncate": False}
    assert not {"origin", "x-private", "authorization"} & {name.lower() for name in rig.node.request_headers[-1]}


@pytest.mark.parametrize(
    ("fields", "sent"),
    [
        ({"temperature": 0, "top_p": 0.5, "seed": 0}, {"options": {"temperature": 0, "top_p": 0.5, "seed": 0}}),
        (
            {"presence_penalty": -1, "frequency_penalty": 2},
            {"options": {"presence_penalty": -1, "frequency_penalty": 2}},
        ),
        ({"stop": "END"}, {"options": {"stop": ["END"]}}),
        ({"max_tokens": 5}, {"options": {"num_predict": 5}}),
        ({"max_tokens": 5, "max_completion_tokens": 9}, {"options": {"num_predict": 9}}),
        ({"max_tokens": -1, "num_predict": -2}, {}),
        (
            {"top_k": 7, "min_p": 0.1, "repeat_penalty": 1.1},
            {"options": {"top_k": 7, "min_p": 0.1, "repeat_penalty": 1.1}},
        ),
        ({"num_ctx": 8192, "num_predict": 3}, {"options": {"num_ctx": 8192, "num_predict": 3}}),
        ({"options": {"top_k": 1, "seed": 2}, "seed": 3}, {"options": {"top_k": 1, "seed": 3}}),
        ({"keep_alive": "-1"}, {"keep_alive": -1}),
        ({"keep_alive": "1h30m"}, {"keep_alive": "1h30m"}),
        ({"format": '{"type": "object"}'}, {"format": {"type": "object"}}),
        ({"response_format": {"type": "json_object"}}, {"format": "json"}),
        ({"response_format": {"type": "text"}}, {}),
        ({"reasoning_effort": "none"}, {"think": False}),
        ({"reasoning_effort": "minimal"}, {"think": "low"}),
        ({"reasoning_effort": "low", "reasoning": {"effort": "high"}}, {"think": "high"}),
        ({"think": True}, {"think": True}),
        ({"logprobs": True}, {"logprobs": True}),
        ({"logprobs": False, "logit_bias": {}, "tools": [], "modalities": ["text"]}, {}),
    ],
)
async def test_fields(rig, fields, sent):
    assert (await rig.post(model="qwen3:4b", **fields)).status_code == 200
    assert {k: v for k, v in rig.sent.items() if k not in ("model", "messages", "stream", "truncate")} == sent


async def test_roles_parts_and_images(rig):
    parts = [{"type": "text", "text": "Be brief."}, {"type": "text", "text": "Be kind."}]
    earlier = {"role": "assistant", "content": "Hi", "reasoning_content": "Greet."}
    await rig.chat([{"role": "developer", "content": parts}, earlier, *picture()], model="auto")
    assert rig.sent["model"] == "gemma3:4b"
    assert rig.sent["messages"] == [
        {"role": "system", "content": "Be brief.\nBe kind."},
        {"role": "assistant", "content": "Hi", "thinking": "Greet."},
        {"role": "user", "content": "What is this?", "images": [PIXEL]},
    ]


async def test_a_whole_reply(rig):
    rig.node.script(Answer("Grüße 世界", thinking="Hm."))
    raw = await rig.sdk.chat.completions.with_raw_response.create(model="QWEN3:4b", messages=user("Hello"))
    openai.types.chat.ChatCompletion.model_validate_json(raw.text)
    reply = raw.parse()
    message = reply.choices[0].message
    assert (message.content, message.reasoning, message.reasoning_content) == ("Grüße 世界", "Hm.", "Hm.")
    assert (reply.model, reply.choices[0].finish_reason) == ("qwen3:4b", "stop")
    assert reply.usage.total_tokens == reply.usage.prompt_tokens + reply.usage.completion_tokens > 0
    assert (raw.headers["x-lmedge-node"], raw.headers["x-lmedge-model"]) == ("a", "qwen3:4b")
    assert set(reply.lmedge) == {"id", "node", "model", "wait_s", "predicted_s", "actual_s"}
    assert reply.lmedge["id"] == raw.headers["x-request-id"]


@pytest.mark.parametrize("include_usage", [False, True])
async def test_the_shape_of_a_stream(rig, include_usage):
    *chunks, end = await rig.events(max_tokens=4, stream_options={"include_usage": include_usage})
    assert end == "[DONE]"
    for chunk in chunks:
        openai.types.chat.ChatCompletionChunk.model_validate(chunk)
    assert len({(chunk["id"], chunk["created"], chunk["model"]) for chunk in chunks}) == 1
    if include_usage:
        usage = chunks.pop()
        assert (usage["choices"], usage["usage"]["completion_tokens"]) == ([], 4)
    assert not any("usage" in chunk for chunk in chunks)
    assert chunks[0]["choices"][0]["delta"]["role"] == "assistant"
    assert [chunk["choices"][0]["finish_reason"] for chunk in chunks] == [None] * 5 + ["length"]
    assert ["lmedge" in chunk for chunk in chunks] == [False] * 5 + [True]


async def test_a_stream_has_no_character_that_some_clients_take_for_a_line_break(rig):
    rig.node.script(Answer("a\u2028b\x85c"))
    lines = (await rig.post(stream=True)).text.splitlines()
    chunks = [json.loads(line[6:]) for line in lines if line and "[DONE]" not in line]
    assert "".join(chunk["choices"][0]["delta"].get("content", "") for chunk in chunks) == "a\u2028b\x85c"


async def test_logprobs_are_those_of_the_content(rig):
    rig.node.script(Answer("Paris it is", thinking="Let me think."))
    reply = await rig.chat(model="qwen3:4b", logprobs=True, top_logprobs=2)
    entries = reply.choices[0].logprobs.content
    assert "".join(entry.token for entry in entries) == "Paris it is"
    assert {len(entry.top_logprobs) for entry in entries} == {2}


async def test_the_sdks_structured_output(rig):
    class City(pydantic.BaseModel):
        name: str
        population: int

    reply = await rig.sdk.chat.completions.parse(model="auto", messages=user("A city?"), response_format=City)
    assert isinstance(reply.choices[0].message.parsed, City)
    assert rig.sent["format"]["required"] == ["name", "population"]
