"""/v1/completions, through the OpenAI SDK."""

import json
import random

import openai
import pytest
from openai.types import Completion

from lmedge_lab.standin import Answer, Fault
from lmedge_proxy.api.openai.completions import read_completion
from lmedge_proxy.backends.ollama.chat_body import chat_body
from lmedge_proxy.errors import RequestError
from tests.builders import make_tag
from tests.properties.damage import seeds, with_odd_values

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

TAG, CODER = "llama3.2:3b", "qwen2.5-coder:1.5b-base"


def complete(rig, prompt="Once", model=TAG, **fields):
    return rig.sdk.completions.create(model=model, prompt=prompt, **fields)


async def test_streamed_and_whole_agree(rig):
    rig.node.respond = lambda *_: Answer("upon a time, there was")
    fields = {"max_tokens": 4, "logprobs": 2, "temperature": 0, "stop": "END"}
    whole = await complete(rig, **fields)
    assert rig.sent == {
        "model": TAG,
        "prompt": "Once",
        "stream": True,
        "truncate": False,
        "think": False,
        "logprobs": True,
        "top_logprobs": 2,
        "options": {"temperature": 0, "stop": ["END"], "num_predict": 4},
    }
    Completion.model_validate(whole.to_dict(), strict=True)
    *chunks, last = [
        c async for c in await complete(rig, stream=True, stream_options={"include_usage": True}, **fields)
    ]
    choice = whole.choices[0]
    assert "upon a time, there was".startswith(choice.text)
    assert "".join(chunk.choices[0].text for chunk in chunks) == choice.text == "".join(choice.logprobs.tokens)
    offsets = [offset for c in chunks if c.choices[0].logprobs for offset in c.choices[0].logprobs.text_offset]
    assert offsets == choice.logprobs.text_offset
    assert offsets[:2] == [4, 4 + len(choice.logprobs.tokens[0])]
    assert (chunks[-1].choices[0].finish_reason, choice.finish_reason, last.usage) == ("length", "length", whole.usage)
    assert (await rig.get(f"/lmedge/v1/traces/{whole.id}"))["outcome"] == "ok"


async def test_a_streamed_chunk_is_strictly_valid_but_for_the_null_finish_reason_that_openai_sends_too(rig):
    rig.node.script(Answer("upon a time"))
    fields = {"prompt": "Once", "echo": True, "stream_options": {"include_usage": True}, "messages": None}
    for more in ({}, {"echo": False, "logprobs": 2}):
        *pieces, last, usage, _ = await rig.events(path="/v1/completions", **fields | more)
        assert {piece["choices"][0]["finish_reason"] for piece in pieces} == {None}
        for piece in pieces:
            piece["choices"][0]["finish_reason"] = "stop"
        for chunk in (*pieces, last, usage):
            Completion.model_validate(chunk, strict=True)


async def test_a_suffix_takes_auto_to_a_model_that_fills_gaps_and_chat_stays_off_it(node, proxy):
    rig = await proxy(await node(TAG, CODER))
    assert (await complete(rig, "def add(a, b):", "auto", suffix="\nprint(add(1, 2))")).model == CODER
    assert (rig.sent["prompt"], rig.sent["suffix"]) == ("def add(a, b):", "\nprint(add(1, 2))")
    assert (await complete(rig, model="auto", extra_body={"lmedge": {"theta": 1}})).model == TAG
    assert (await complete(rig, "", CODER, suffix="at the start of a file")).choices[0].text
    assert (await complete(rig, None)).choices[0].text
    with pytest.raises(openai.BadRequestError) as refused:
        await complete(rig, suffix="x")
    assert (refused.value.code, refused.value.param) == ("unsupported_by_model", "suffix")


@pytest.mark.parametrize("stream", [False, True])
async def test_choices_follow_their_prompts(rig, stream):
    rig.node.respond = lambda _, prompt: Answer(f" and {prompt.upper()}")
    reply, texts = await complete(rig, ["a", "b"], n=2, echo=True, stream=stream), [""] * 4
    for part in [chunk async for chunk in reply] if stream else [reply]:
        for choice in part.choices:
            texts[choice.index] += choice.text
    assert texts == ["a and A", "a and A", "b and B", "b and B"]


async def test_a_failure_is_retried_before_the_first_token_and_raised_after_it(node, proxy):
    rig = await proxy(await node(TAG))
    rig.node.script(Fault("status"), Answer("Fine."), Fault("error_line", after_lines=1))
    assert (await complete(rig)).choices[0].text == "Fine."
    with pytest.raises(openai.APIError, match="unexpected EOF"):
        _ = [chunk async for chunk in await complete(rig, stream=True)]


async def test_refusals_name_their_field(rig):
    for fields, param in [
        ({"prompt": [1, 2]}, "prompt"),
        ({"prompt": []}, "prompt"),
        ({"prompt": ["a"] * 65, "n": 2}, "prompt"),
        ({"echo": True, "logprobs": 1}, "echo"),
        ({"echo": True, "logprobs": 0}, "echo"),
    ]:
        with pytest.raises(openai.BadRequestError) as refused:
            await complete(rig, **fields)
        assert refused.value.param == param
    assert not rig.node.requests


def test_a_damaged_body_is_refused_with_a_400_or_becomes_one_that_ollama_can_read():
    valid = {"model": "auto", "prompt": ["a", "b"], "suffix": "c", "n": 2, "seed": 1, "logprobs": 1, "max_tokens": 5}
    outcomes = set()
    for seed in seeds(400):
        raw = json.dumps(with_odd_values(random.Random(seed), valid)).encode()
        try:
            outcomes |= {
                type(json.loads(chat_body(r, make_tag(), None))["prompt"]) for r in read_completion(raw, {})[0]
            }
        except RequestError as refusal:
            outcomes.add(refusal.status)
    assert outcomes == {str, 400}
