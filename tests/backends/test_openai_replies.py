"""Reading an OpenAI-compatible server's stream and its errors."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ToolCall
from lmedge_proxy.backends import faults
from lmedge_proxy.backends.openai.errors import Lacks, classify
from lmedge_proxy.backends.openai.reader import StreamReader
from lmedge_proxy.events import Delta, Done, Pulse
from tests.backends.standins import chunk, event

STOP = chunk("stop")


def read(*events, size=10**6):
    data, reader = (
        b"".join(each if isinstance(each, bytes) else event(each) for each in events),
        StreamReader("a", skips_progress=True),
    )
    found = [each for start in range(0, len(data), size) for each in reader.feed(data[start : start + size])]
    return [each for each in (*found, *(() if reader.done else reader.close())) if not isinstance(each, Pulse)]


def call(arguments, index=0, **more):
    return chunk(tool_calls=[{"index": index, "id": more.get("id"), "function": {"arguments": arguments, **more}}])


@pytest.mark.parametrize("size", [1, 10**6])
def test_a_stream_with_every_servers_habits(size):
    progress = {"choices": [{"delta": {"reasoning_content": "Loading..."}}]}
    timings = {"cache_n": 7, "prompt_n": 3, "prompt_ms": 50, "predicted_n": 5, "predicted_ms": 400}
    events = (
        *(b": ping\r\n\r\n", progress, chunk(role="assistant", content=None), chunk(reasoning_content="Hm")),
        *(
            chunk(reasoning="m"),
            b"event: message\n",
            call('{"a"', id="x", name="f"),
            call("", 1, name="g"),
            call(":1}"),
        ),
        *(chunk("tool_calls", content="潮"), {"choices": [], "timings": timings}),
    )
    assert read(*events, size=size) == [
        *(
            Delta(reasoning="Hm"),
            Delta(reasoning="m"),
            Delta("潮"),
            ToolCall("x", "f", {"a": 1}),
            ToolCall("", "g", {}),
        ),
        Done("stop", Timings(10, 5, prefill_s=0.05, decode_s=0.5, cached_tokens=7)),
    ]


@pytest.mark.parametrize(("details", "cached"), [({"cached_tokens": 8}, 8), ({}, None), (None, None)])
def test_cached_tokens_are_taken_from_the_usage_where_there_are_no_timings(details, cached):
    usage = {"prompt_tokens": 10, "completion_tokens": 1, "prompt_tokens_details": details}
    assert read(chunk("stop", content="Hi"), {"choices": [], "usage": usage})[-1].timings.cached_tokens == cached


def test_a_call_that_the_limit_cut_off_is_left_out():
    assert read(call('{"a', name="f"), chunk("length")) == [Done("length", Timings(0, 1))]


@pytest.mark.parametrize(
    ("events", "kind", "words"),
    [
        ([], faults.BadAnswer, "before it was complete"),
        (["[DONE]"], faults.BadAnswer, "before it was complete"),
        ([chunk("abort"), "[DONE]"], faults.NodeFault, "gave the answer up"),
        ([chunk("repetition")], faults.BadAnswer, "repetition"),
        ([{"error": {"message": "boom", "code": 500}}, "[DONE]"], faults.NodeFault, "boom"),
        ([{"object": "error", "message": "bad seed", "code": 400}], faults.BadRequest, "bad seed"),
        ([{"error": "boom"}], faults.NodeFault, "boom"),
        ([b'error: {"code":500,"message":"Context size has been exceeded."}\n'], faults.SharedWindowFull, "share"),
        ([b"proxy error: Failed to read connection"], faults.NodeFault, "proxy error"),
        ([b"<html>\n"], faults.NodeFault, "not part of"),
        ([call("{", name="f"), STOP], faults.BadAnswer, "tool call"),
        ([call('{"a":' + "[" * 300 + "]" * 300 + "}", name="f"), STOP], faults.BadAnswer, "tool call"),
        ([STOP, {"usage": {"prompt_tokens": -1}}], faults.NodeFault, "not part of"),
    ],
)
def test_an_answer_that_is_not_whole_is_a_fault(events, kind, words):
    with pytest.raises(faults.NodeFault, match=words) as raised:
        read(chunk(content="Hi"), *events)
    assert type(raised.value) is kind


@given(st.lists(st.integers(1, 9), min_size=40, max_size=40))
@pytest.mark.parametrize(
    ("written", "reasoning", "text"),
    [
        ("\n<think>\na < b </t\n</think>\n\nSo <think>", "a < b </t\n", "So <think>"),
        ("<think></think>Yes", "", "Yes"),
        ("<think>Hm </thi", "Hm </thi", ""),
        (" <thin ice>", "", " <thin ice>"),
        ("<thi", "", "<thi"),
    ],
)
def test_a_thought_in_tags_is_taken_out_however_it_is_cut(written, reasoning, text, sizes):
    pieces = [written[sum(sizes[:i]) : sum(sizes[: i + 1])] for i in range(len(sizes))]
    *deltas, _ = read(*(chunk(content=piece) for piece in pieces), STOP)
    assert ("".join(each.reasoning for each in deltas), "".join(each.text for each in deltas)) == (reasoning, text)


@pytest.mark.parametrize(
    ("status", "message", "kind", "sizes"),
    [
        (400, "request (600 tokens) exceeds the available context size (512 tokens)", faults.Overflow, (600, 512)),
        (500, "input (702 tokens) is too large to process. (current batch size: 512)", faults.Overflow, (702, 512)),
        (400, "maximum context length is 2048 tokens. It has 3000 input tokens", faults.Overflow, (3000, 2048)),
        (400, "maximum context length is 2048 tokens: at least 2049 input tokens", faults.Overflow, (0, 2048)),
        (400, "greater than the context length (n_keep: 5000>= n_ctx: 4096)", faults.Overflow, (5000, 4096)),
        (400, "model 'x' not found", faults.TagMissing, None),
        (404, "The model `x` does not exist.", faults.TagMissing, None),
        (404, "no router for requested model", faults.TagMissing, None),
        (500, "image input is not supported - hint: provide the mmproj", Lacks, None),
        (400, "Qwen/Qwen3-8B is not a multimodal model", Lacks, None),
        (500, "the current context does not logits computation. skipping", faults.BadRequest, None),
        (400, "Unable to generate parser for this template", faults.BadRequest, None),
        (500, "The model produced output that does not match the expected format", faults.BadAnswer, None),
        (500, "CUDA out of memory", faults.OutOfMemory, None),
        (500, "upstream command exited prematurely", faults.TagFault, None),
        (503, "Loading model", faults.NodeFault, None),
        (429, "Too many requests", faults.NodeFault, None),
        (401, "Invalid API Key", faults.NodeFault, None),
        (400, "Input should be a string: 'my disk failed to load, out of memory'", faults.BadRequest, None),
        (400, "Invalid role we are out of memory", faults.BadRequest, None),
    ],
)  # fmt: skip
def test_each_error_is_sorted(status, message, kind, sizes):
    fault = classify(
        "a", status, json.dumps({"error": {"message": message}}), b"We are out of memory" * (status == 400)
    )
    assert type(fault) is kind
    assert sizes is None or (fault.prompt_tokens, fault.window) == sizes
