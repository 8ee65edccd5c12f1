"""Releases of Ollama differ in what they take, and in how they word an error."""

import json

import pytest
from msgspec.structs import replace

from lmedge_lab.standin import listings
from lmedge_proxy.backends.faults import error_text
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.backends.ollama.tool_schemas import in_known_keywords
from lmedge_proxy.backends.ollama.versions import known_think, shortcoming
from tests.builders import make_tag


@pytest.mark.parametrize(
    ("status", "text", "kind"),
    [
        (500, "Failed to create new sequence: no input provided", "BadRequest"),
        (500, "undefined template specified", "BadRequest"),
        (500, "failed to load model vocabulary required for format", "BadRequest"),
        (500, "Failed to create new sequence: failed to process inputs: invalid image index: 3", "BadRequest"),
        (500, "this model only supports one image while more than one image requested", "BadRequest"),
        (400, "json: cannot unmarshal bool into Go struct field", "BadRequest"),
        (500, "json: cannot unmarshal string into Go struct field", "BadAnswer"),
        (500, "failed to parse JSON: invalid character '}' after object key", "BadAnswer"),
        (500, "invalid character 'x' looking for beginning of value", "BadAnswer"),
        (500, "incomplete GLM tool call: unexpected end", "BadAnswer"),
        (500, "tool 'tide' not found", "BadAnswer"),
        (500, "Failed to parse input at pos 12: the answer", "BadAnswer"),
        (500, "health unmarshal: invalid character 'x'", "NodeFault"),
        (500, "an error was encountered while running the model: unexpected EOF", "NodeFault"),
        (500, "model failed to load, this may be due to resource limitations or an internal error", "TagFault"),
        (500, "MLX is not supported on windows", "TagFault"),
        (500, "memory layout cannot be allocated", "OutOfMemory"),
        (400, "the input length exceeds the context length", "Overflow"),
    ],
)
def test_whose_fault_it_is(status, text, kind):
    assert type(classify("a", status, json.dumps({"error": text}))).__name__ == kind


def test_an_answer_that_does_not_parse_is_not_quoted():
    assert error_text("Failed to parse input at pos 12: the answer") == "Failed to parse input"


@pytest.mark.parametrize(
    ("version", "name", "sent"),
    [
        ("0.17.6", "qwen3:8b", True),
        ("0.17.6", "gpt-oss:20b", "high"),
        ("0.17.7", "qwen3:8b", "high"),
        ("0.21.3-rc0", "qwen3:8b", "max"),
        ("0.0.0", "qwen3:8b", "max"),
        ("", "qwen3:8b", "max"),
    ],
)
def test_a_level_of_thinking_is_one_that_the_node_knows(version, name, sent):
    tag = replace(make_tag(), key=name, capabilities=frozenset({"thinking"}))
    assert known_think("max", tag, version) == sent


async def test_a_node_that_cuts_prompts_in_silence_is_warned_of(node, proxy, monkeypatch, caplog):
    monkeypatch.setattr(listings, "_VERSION", "0.12.5")
    await (await proxy(await node("llama3.2:3b"))).until_status(ready=True)
    assert "Node a runs Ollama 0.12.5, which cuts a prompt" in caplog.text
    assert shortcoming("0.12.6") is None


def test_a_property_that_calls_itself_required_is_not_sent_so():
    schema = {"properties": {"port": {"type": "string", "required": True}}, "required": ["port"]}
    assert in_known_keywords(schema) == {"properties": {"port": {"type": "string"}}, "required": ["port"]}


async def test_an_older_node_is_only_told_to_think(node, proxy, monkeypatch):
    monkeypatch.setattr(listings, "_VERSION", "0.15.1")
    rig = await proxy(await node("qwen3:4b"))
    await rig.chat(model="qwen3:4b", reasoning_effort="low")
    assert rig.sent["think"] is True
