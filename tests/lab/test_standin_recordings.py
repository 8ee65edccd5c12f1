"""Holds the stand-in to the shape of every exchange recorded from a real Ollama server."""

import json
import re
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import pytest

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Answer, Fault, StandIn
from tests.lab.standin_client import chat, exchange

RECORDINGS = Path(__file__).parents[1] / "recordings"

BASE = SimulatedTag(
    "smollm2:135m-instruct-q4_1", 134_515_008, "Q4_1", 98_362_745,
    context_limit=8192, layers=30, heads=9, kv_heads=3,
)  # fmt: skip
DERIVED = replace(BASE, weights=BASE.name, parent=BASE.name)
TAGS = [
    BASE,
    replace(BASE, name="smollm2:135m-instruct-q8_0", quantization="Q8_0"),
    replace(BASE, name="smollm2:135m-instruct-q2_K", quantization="Q2_K"),
    replace(BASE, name="smollm2:135m-instruct-fp16", quantization="F16"),
    replace(DERIVED, name="smol-tools", capabilities=("completion", "tools")),
    replace(
        BASE,
        name="smol-embed",
        quantization="Q8_0",
        capabilities=("embedding",),
        listed_capabilities=("completion",),
    ),
    replace(DERIVED, name="smol-think", capabilities=("completion", "thinking")),
]

# Everything else must be equal in value, not only in type.
VARYING = {
    "created", "created_at", "modified_at", "expires_at", "id", "digest", "size",
    "content", "thinking", "response", "context", "embeddings", "token", "logprob", "bytes",
    "total_duration", "load_duration", "prompt_eval_duration", "eval_duration",
    "prompt_eval_count", "eval_count", "prompt_tokens", "completion_tokens", "total_tokens",
    "modelfile", "parameters", "template", "tensors",
}  # fmt: skip
NEEDED_MODEL_INFO = {
    "general.architecture", "general.parameter_count", "llama.context_length", "llama.block_count",
    "llama.embedding_length", "llama.attention.head_count", "llama.attention.head_count_kv",
    "llama.pooling_type",
}  # fmt: skip


@dataclass
class Case:
    script: Answer | Fault | None = None
    loaded: bool = False


PARIS = Answer("The capital is Paris.")
UNSCRIPTED = """
    chat-json-schema chat-length chat-logprobs chat-multibyte chat-queued-1 chat-queued-2 chat-queued-3
    chat-tool-call chat-tool-call-not-streamed chat-tool-result embed generate load
    error-chat-on-embedding-model error-embed-on-chat-model error-format error-image-to-text-model
    error-option-type error-origin error-thinking-unsupported error-tools-unsupported error-unknown-model
    overflow-default overflow-history-dropped overflow-history-no-truncate overflow-no-truncate
    ps-empty root show show-embedding show-thinking show-tools tags version
"""
CASES = {name: Case() for name in UNSCRIPTED.split()} | {
    "chat-cold": Case(PARIS),
    "chat-ends-without-done": Case(Fault("silent_end", after_lines=32)),
    "chat-not-streamed": Case(PARIS),
    "chat-other-context": Case(PARIS, loaded=True),
    "chat-thinking": Case(Answer(thinking=PARIS.text)),
    "chat-upper-case-name": Case(PARIS),
    "chat-warm": Case(PARIS, loaded=True),
    "error-runner-killed-mid-stream": Case(Fault("error_line", after_lines=4)),
    "ps-loaded": Case(loaded=True),
    "unload": Case(loaded=True),
    "v1-chat": Case(PARIS),
    "v1-runner-killed-mid-stream": Case(Fault("error_line", after_lines=2)),
}


def without_repeats(items):
    return [item for item, _ in groupby(items)]


def shape(value, varying=False):
    if isinstance(value, dict):
        return {name: field_shape(name, field, varying) for name, field in value.items()}
    if isinstance(value, list):
        shapes = [shape(item, varying) for item in value]
        return without_repeats(shapes) if varying else shapes
    return (type(value), value == "") if varying else (type(value), value)


def field_shape(name, value, varying):
    if name == "model_info":
        return {key: value[key] for key in NEEDED_MODEL_INFO & value.keys()}
    if name == "error":
        # Only the count of the prompt's tokens depends on the tokenizer.
        return re.sub(r'(request \(|"n_prompt_tokens":)\d+', r"\1N", value)
    return shape(value, varying or name in VARYING)


def line_shapes(text):
    shapes = []
    for prefix, payload, ending in re.findall(r"(data: )?(.+)(\n*)", text):
        shapes.append((prefix, shape(json.loads(payload)) if payload.startswith("{") else payload, ending))
    return without_repeats(shapes)


@pytest.mark.parametrize("name", sorted({path.stem for path in RECORDINGS.glob("*.json")} | CASES.keys()))
async def test_reply_has_the_recorded_shape(name):
    assert name in CASES, "a new recording needs an entry in CASES"
    recording = json.loads((RECORDINGS / f"{name}.json").read_text(encoding="utf-8"))
    case, asked, recorded = CASES[name], recording["request"], recording["response"]

    async with StandIn(INSTANT, TAGS) as standin:
        if case.loaded:
            await chat(standin, model=BASE.name, options={"num_thread": 1})
        if case.script:
            standin.script(case.script)
        async with exchange(
            standin, asked["method"], asked["path"], json=asked.get("body"), headers=asked.get("headers")
        ) as response:
            text = await response.text()

    assert response.status == recorded["status"]
    assert response.headers.get("content-type") == recorded["headers"].get("content-type")
    assert line_shapes(text) == line_shapes("".join(line["text"] for line in recorded["lines"]))
