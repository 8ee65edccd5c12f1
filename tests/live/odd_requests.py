"""Generates requests with unusual but harmless fields, values, roles, items and letter case, for every dialect."""

import random

from tests.live.models import EMBEDDING
from tests.live.toy_model import TOY
from tests.rig import PIXEL, TIDE, user

ASK = "Say yes."
FUNCTION = TIDE["function"]
SCHEMA = {"type": "object", "properties": {"a": {"enum": ["b"]}}, "required": ["a"]}
STOP = ["."]
OPTIONS = {"num_predict": 1, "temperature": 0, "stop": STOP}
SAMPLING = {"max_tokens": 1, "temperature": 0}
BASES = {
    "/api/chat": {"model": TOY, "messages": user(ASK), "stream": False, "options": OPTIONS},
    "/api/generate": {"model": TOY, "prompt": ASK, "stream": False, "options": OPTIONS},
    "/v1/chat/completions": {"model": TOY, "messages": user(ASK), "stop": STOP, **SAMPLING},
    "/v1/completions": {"model": TOY, "prompt": ASK, "stop": STOP, **SAMPLING},
    "/v1/responses": {"model": TOY, "input": user(ASK), "max_output_tokens": 1, "temperature": 0},
    "/v1/messages": {"model": TOY, "messages": user(ASK), "stop_sequences": STOP, **SAMPLING},
    "/api/embed": {"model": EMBEDDING, "input": ASK},
    "/api/embeddings": {"model": EMBEDDING, "prompt": ASK},
    "/v1/embeddings": {"model": EMBEDDING, "input": ASK},
    "/api/show": {"model": TOY},
}


def each(name, *values):
    return [{name: value} for value in values]


def after(name, *histories):
    return each(name, *([*user("Hi"), *history, *user(ASK)] for history in histories))


def said(role, content="Hello", **fields):
    return {"role": role, "content": content, **fields}


def options(**changes):
    return [{"options": OPTIONS | {name: value}} for name, values in changes.items() for value in values]


ANYWHERE = [
    *each("metadata", {}, {"a": {"b": [1]}}, "text"),
    *each("user", "", 7, {"id": "u"}),
    *each("x_trace", [None, {"deep": [1.5]}]),
    *each("n", 0, 1, -1, "many"),
    *each("keep_alive", "", "5m", ".5h", 600.5, True, "soon"),
    *each("stream_options", {}, {"include_usage": True}),
    *each("options", {"unknown": 1} | OPTIONS),
]
GENERATING = [
    *each("stream", True, False),
    *each("model", TOY.upper(), f"library/{TOY}", f"registry.ollama.ai/library/{TOY}"),
    *each("temperature", -1, 0.0, 2.5, "0"),
    *each("top_p", 0, 1.5),
    *each("top_k", 0, -1, 40.5, "all"),
    *each("seed", 0, -1, 2**62),
    *each("logit_bias", {}, {"1": -100}),
    *each("logprobs", False, True, 0),
    *each("top_logprobs", 0, 2),
    *each("think", False, "false", "sometimes"),
    *each("reasoning_effort", "none", ""),
    *each("reasoning", {}, {"effort": "none", "summary": "auto"}, {"exclude": True}),
    *each("chat_template_kwargs", {"enable_thinking": False, "other": 1}, "none"),
    *each("format", "", "text", {}),
    *each("response_format", {}, {"type": "text"}, {"type": "JSON_OBJECT"}, {"type": "json_schema"}, {"type": "yaml"}),
    *each("max_completion_tokens", 0, -1, 1.0),
    *each("store", False, True, ""),
    *each("repetition_penalty", 1.1),
]
WITH_TOOLS = [
    *each("tools", []),
    *each("tool_choice", "auto", "none", "AUTO", "", "sometimes", 0, {"type": "auto"}),
    *each("tool_choice", {}, {"type": "none", "function": "tide"}, {"type": "allowed_tools", "tools": [TIDE, 5]}),
    *each("parallel_tool_calls", False, "no"),
]
CHAT_TOOLS = each(
    "tools",
    [TIDE, TIDE],
    [{"function": FUNCTION}],
    [{"Type": "Function", "Function": {"Name": "tide", "Parameters": {"Type": "object"}}}],
    [{"type": "function", **FUNCTION}],
    [{"type": "function", "function": {"name": "now", "description": None, "parameters": None, "strict": True}}],
    [TIDE, {"type": "web_search"}],
    [{"type": "custom", "custom": {"name": "patch"}}],
    [{"type": "function"}, None],
)
ROLES = [[said(role)] for role in ("ASSISTANT", "System", "developer", "model", "function", "tool", "critic", "")]
ROLES += [[{"content": "Hello"}], [said("assistant", "")], [said("user", "", name="ann", extra={"a": 1})]]
NATIVE = [
    *options(top_k=[40.5, -1], top_p=[1.5], min_p=[-1], temperature=[-1], seed=[1.5, 2**63], num_keep=[-1]),
    *options(num_predict=[0, -1, -2], stop=[[], [""]], numa=[False], Mirostat=[0], repeat_penalty=[None]),
    *options(mirostat=[""], tfs_z=[[]], thinking_budget=["auto"], reasoning_effort=["bogus"]),
    *each("truncate", False),
    *each("format", "json", SCHEMA),
]
NATIVE_CALL = {"function": {"name": "tide", "arguments": {"port": "Oslo"}}}
CALL = {"id": "c", "type": "function", "function": {"name": "tide", "arguments": "{}"}}
ITEM = {"type": "function_call", "call_id": "c", "name": "tide", "arguments": ""}
USE = {"type": "tool_use", "id": "t", "name": "tide", "input": {}}
PDF = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": PIXEL}}
EMBEDDING_FIELDS = [*each("dimensions", 0, -1, 8), *each("truncate", True), *each("input_type", "query")]
VARIATIONS = {
    "/api/chat": [
        *GENERATING,
        *NATIVE,
        *WITH_TOOLS,
        *CHAT_TOOLS,
        *each("messages", [], [{"role": "user"}], [None, *user(ASK)], [said("system")], [said("assistant")]),
        *after("messages", *ROLES, [said("user", images=[PIXEL]), said("assistant")], [said("user", images=[])]),
        *after("messages", [said("assistant", None, tool_calls=[NATIVE_CALL]), said("tool", tool_name="tide")]),
        *after("messages", [said("assistant", tool_calls=[{}, {"function": {"name": "tide"}}], thinking="Hm")]),
        *each("system", "Be brief."),
    ],
    "/api/generate": [
        *GENERATING,
        *NATIVE,
        *each("prompt", "", " "),
        *each("system", "", "Be brief."),
        *each("template", "", "{{ .Prompt }}"),
        *each("raw", True),
        *each("context", [], [100, 200]),
        *each("images", []),
        *each("suffix", ""),
    ],
    "/v1/chat/completions": [
        *GENERATING,
        *WITH_TOOLS,
        *CHAT_TOOLS,
        *each("max_tokens", 0, -1),
        *each("stop", ".", [], ["", "."], [1, "."], 5),
        *each("functions", [FUNCTION], []),
        *each("modalities", ["text"], ["text", "audio"]),
        *each("audio", {"voice": "alloy"}),
        *each("web_search_options", {}),
        *each("response_format", {"type": "json_schema", "json_schema": {"schema": SCHEMA}}),
        *each("messages", user(""), user([{"type": "text", "text": ASK, "image_url": {}}]), [said("assistant")]),
        *after("messages", *ROLES, [said("user", [])], [said("assistant", audio={"id": "a"}, refusal=False)]),
        *after("messages", [said("assistant", None, tool_calls=[CALL]), said("tool", "", tool_call_id="other")]),
        *after("messages", [said("assistant", reasoning_content={}, function_call="auto", tool_calls=[])]),
        *after("messages", [said("assistant", tool_calls=[{"function": {"arguments": "{}"}}])]),
    ],
    "/v1/completions": [
        *GENERATING,
        *each("prompt", "", " "),
        *each("max_tokens", 0, -1),
        *each("echo", True, 0),
        *each("best_of", 1, 3),
        *each("suffix", ""),
    ],
    "/v1/responses": [
        *GENERATING,
        *WITH_TOOLS,
        *each("input", ASK, user([{"type": "input_text", "text": ASK}]), [{"role": "user"}]),
        *after("input", *ROLES, [said("assistant", [{"type": "output_text", "text": "Hi", "annotations": []}])]),
        *after("input", [ITEM, {"type": "function_call_output", "call_id": "c"}], [{"type": "function_call"}]),
        *after("input", [{"type": "reasoning", "summary": [], "encrypted_content": "gAAA"}]),
        *after("input", [said("user", [{"type": "input_image", "file_id": "f"}]), said("assistant")]),
        *each("tools", [{"type": "function", **FUNCTION}], [FUNCTION], [TIDE], [{"type": "code_interpreter"}]),
        *each("tools", [{"type": "namespace", "name": "sea", "tools": [{"type": "function", **FUNCTION}]}]),
        *after("input", [said("user", name=5)]),
        *each("instructions", "", "Be brief."),
        *each("text", {}, {"verbosity": "low"}, {"format": {}}, {"format": {"type": "json_schema", "name": "x"}}),
        *each("truncation", "auto", "", "middle"),
        *each("include", [], ["reasoning.encrypted_content", "unknown"]),
        *each("background", True),
        *each("previous_response_id", "", False),
        *each("prompt_cache_options", {"prewarm": True}),
        *each("messages", user("Hi")),
    ],
    "/v1/messages": [
        *GENERATING,
        *each("system", "", [], [{"type": "text", "text": "Be brief."}], [{"type": "other"}], {"a": 1}),
        *each("messages", user(""), [{"role": "user"}], user([{"type": "text", "text": ASK}, {"type": "cache_point"}])),
        *after("messages", *ROLES, [said("user", [PDF]), said("assistant")], [said("user", [USE])]),
        *after("messages", [said("assistant", [USE]), said("user", [{"type": "tool_result", "content": {"a": 1}}])]),
        *after(
            "messages", [said("assistant", [USE | {"type": "server_tool_use"}, {"type": "web_search_tool_result"}])]
        ),
        *after(
            "messages", [said("assistant", [{"type": "thinking"}, {"type": "redacted_thinking"}, {"type": "text"}])]
        ),
        *each("tools", [{"name": "tide"}], [{"type": "bash_20250124", "name": "bash"}], [{"type": "custom"}]),
        *each("tool_choice", {}, {"type": "auto"}, {"type": "none"}),
        *each("thinking", {}, {"type": "disabled"}, {"type": "adaptive"}, {"type": "other"}),
        *each("output_config", {}, {"effort": "Extreme"}, {"format": {"type": "text"}}),
        *each("mcp_servers", [{"name": "x"}]),
        *each("container", "c"),
        *each("context_management", {"edits": []}),
    ],
    "/api/embed": [*EMBEDDING_FIELDS, *each("input", "", [], [""], [ASK, ""], "ebb and flow " * 200)],
    "/api/embeddings": [*EMBEDDING_FIELDS, *each("prompt", "", " "), {"truncate": "END", "dimensions": ""}],
    "/v1/embeddings": [*EMBEDDING_FIELDS, *each("input", [ASK, ""]), *each("encoding_format", "", "BASE64", "Float")],
    "/api/show": [*each("verbose", False), {"model": "", "name": TOY}, *each("system", "")],
}
# Under these keys, names are data, so Ollama minds their case.
_CASE_SENSITIVE = ("options", "parameters", "arguments", "schema", "format", "content", "system")


def recased(value, change):
    if isinstance(value, list):
        return [recased(item, change) for item in value]
    if not isinstance(value, dict):
        return value
    return {change(key): item if key in _CASE_SENSITIVE else recased(item, change) for key, item in value.items()}


def equivalents(route, base):
    """Bodies that mean the same as `base`."""
    nulls = {name: None for variation in (*ANYWHERE, *VARIATIONS[route]) for name in variation}
    return [base, recased(base, str.title), recased(base, str.upper), nulls | base, base | {"x_unknown": {"a": [1]}}]


def variations(route):
    return [BASES[route] | variation for variation in (*ANYWHERE, *VARIATIONS[route])]


def mixtures(route, answered, count):
    """Random mixtures of the variations that were answered on their own, in a random letter case."""
    rng, base = random.Random(route), BASES[route]
    changes = [{name: value for name, value in body.items() if base.get(name, ()) != value} for body in answered]
    for _ in range(count):
        mixed = {name: value for change in rng.sample(changes, 4) for name, value in change.items()}
        yield recased(base | mixed, rng.choice((str, str.title, str.upper)))
