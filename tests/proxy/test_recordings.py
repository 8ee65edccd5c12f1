"""Replies of a real Ollama, played through the proxy to the real SDK in pieces of arbitrary size."""

import json
import random
from itertools import pairwise
from pathlib import Path

import msgspec
import openai
import pytest

from lmedge_lab.standin import Replay
from lmedge_proxy.backends.faults import NodeFault
from lmedge_proxy.backends.lines import MAX_LINE_BYTES
from lmedge_proxy.backends.ollama.listing import Listing, Shown, describe
from lmedge_proxy.backends.ollama.reader import ChatReader

pytestmark = pytest.mark.usefixtures("steady_clock")

RECORDINGS = {
    p.stem: json.loads(p.read_bytes()) for p in sorted((Path(__file__).parents[1] / "recordings").glob("*.json"))
}
CHATS = [name for name, recording in RECORDINGS.items() if recording["request"]["path"] == "/api/chat"]
# The status of a reply that is not streamed, and words of the error.
FAILURES = {
    "chat-ends-without-done": (502, "before it was complete"),
    "error-runner-killed-mid-stream": (502, "unexpected EOF"),
    "error-chat-on-embedding-model": (400, "does not support chat"),
    "error-format": (400, "invalid format"),
    "error-image-to-text-model": (400, ": Multimodal data provided"),
    "error-option-type": (400, "must be of type float32"),
    "error-origin": (502, "HTTP 403"),
    "error-thinking-unsupported": (400, "does not support thinking"),
    "error-tools-unsupported": (400, "does not support tools"),
    "error-unknown-model": (404, "was not found"),
    "overflow-history-no-truncate": (400, "3274 tokens"),
    "overflow-no-truncate": (400, "3264 tokens"),
}


def body(name):
    return "".join(line["text"] for line in RECORDINGS[name]["response"]["lines"]).encode()


def replay(name, seed):
    data, response = body(name), RECORDINGS[name]["response"]
    cuts = [0, *sorted(random.Random(seed).sample(range(len(data)), len(data) // 7)), len(data)]
    if seed == 0:
        cuts = range(len(data) + 1)
    pieces = [data[start:end] for start, end in pairwise(cuts) if end > start]
    return Replay(response["status"], {"content-type": response["headers"].get("content-type", "text/plain")}, pieces)


def recorded(name):
    lines = [json.loads(line) for line in body(name).splitlines()]
    messages = [line.get("message", {}) for line in lines]
    calls = [
        (c["id"], c["function"]["name"], c["function"]["arguments"]) for m in messages for c in m.get("tool_calls", [])
    ]
    return {
        "text": "".join(message.get("content", "") for message in messages),
        "reasoning": "".join(message.get("thinking", "") for message in messages),
        "calls": calls,
        "logprobs": [(entry["token"], entry["logprob"]) for line in lines for entry in line.get("logprobs", [])],
        "finish": "tool_calls" if calls else "length" if lines[-1].get("done_reason") == "length" else "stop",
        "usage": (lines[-1].get("prompt_eval_count", 0), lines[-1].get("eval_count", 0)),
    }


def received(pieces):
    choices = [choice for piece in pieces for choice in piece.choices]
    parts = [getattr(choice, "delta", None) or choice.message for choice in choices]
    calls = [call for part in parts for call in part.tool_calls or ()]
    return {
        "text": "".join(part.content or "" for part in parts),
        "reasoning": "".join(getattr(part, "reasoning", "") for part in parts),
        "calls": [(call.id, call.function.name, json.loads(call.function.arguments)) for call in calls],
        "logprobs": [(e.token, e.logprob) for choice in choices if choice.logprobs for e in choice.logprobs.content],
        "finish": choices[-1].finish_reason,
        "usage": (pieces[-1].usage.prompt_tokens, pieces[-1].usage.completion_tokens),
    }


@pytest.mark.parametrize("name", [name for name in CHATS if name not in FAILURES])
async def test_an_answer_arrives_whole(rig, name):
    for seed in range(3):
        rig.node.script(replay(name, seed), replay(name, seed))
        assert received(await rig.chunks(stream_options={"include_usage": True})) == recorded(name)
        assert received([await rig.chat()]) == recorded(name)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", FAILURES)
async def test_a_failure_arrives_as_one(rig, name, stream):
    status, words = FAILURES[name]
    rig.node.script(*(replay(name, seed) for seed in range(1, 5)))
    chunks = []

    async def ask():
        reply = await rig.chat(stream=stream)
        async for chunk in reply:
            chunks.append(chunk.choices[0])

    with pytest.raises(openai.APIError, match=words) as raised:
        await ask()
    if stream and RECORDINGS[name]["response"]["status"] == 200:
        assert "".join(chunk.delta.content for chunk in chunks) == recorded(name)["text"]
        assert not any(chunk.finish_reason for chunk in chunks)
    else:
        assert raised.value.status_code == status


@pytest.mark.parametrize("name", [name for name in CHATS if name not in FAILURES])
def test_the_reader_gives_the_same_events_for_any_split(name):
    def read(pieces):
        reader = ChatReader("a")
        return [*(event for piece in pieces for event in reader.feed(piece)), *reader.close()]

    assert read(replay(name, 0).chunks) == read(replay(name, 1).chunks) == read([body(name)]) != []


def test_the_reader_bounds_a_line():
    with pytest.raises(NodeFault, match="a line of over"):
        list(ChatReader("a").feed(b"x" * (MAX_LINE_BYTES + 1)))


def test_real_listings_are_understood():
    entries = {entry.name: entry for entry in msgspec.json.decode(body("tags"), type=Listing).models}
    plain, tools, embedding = (
        describe(entries[name], msgspec.json.decode(body(recording), type=Shown))
        for name, recording in (
            ("smollm2:135m-instruct-q4_1", "show"),
            ("smol-tools:latest", "show-tools"),
            ("smol-embed:latest", "show-embedding"),
        )
    )
    assert (plain.parameters, plain.context_limit, plain.kv_bytes_per_token) == (134_515_008, 8_192, 23_040)
    assert (tools.capabilities, embedding.capabilities) == ({"completion", "tools"}, {"embedding"})
    assert plain.weights == tools.weights != embedding.weights
    unshown = describe(entries["smol-tools:latest"], Shown())
    assert (unshown.parameters, unshown.context_limit) == (pytest.approx(134.52e6), 8_192)
    [loaded] = msgspec.json.decode(body("ps-loaded"), type=Listing).models
    assert (loaded.name, loaded.context_length, loaded.size, loaded.size_vram) == (
        "smollm2:135m-instruct-q4_1",
        4_096,
        210_690_374,
        0,
    )
