import base64
import json
import random

import ollama
import pytest

from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import Answer, Fault
from lmedge_predictors.features.extraction import extract_features
from lmedge_proxy.api.ollama.requests import Unload, read_chat, read_generate
from lmedge_proxy.backends.ollama.chat_body import chat_body
from lmedge_proxy.errors import RequestError
from tests.dialects.ollama_client import client, lines
from tests.lab.test_standin_recordings import BASE, CASES, RECORDINGS, TAGS, shape, without_repeats
from tests.properties.damage import JSON_PIECES, seeds, with_odd_bytes, with_odd_values
from tests.properties.test_request_parsing import TAG as ABLE_TAG
from tests.queueing import occupied, queued
from tests.rig import PIXEL, TIDE, user

TAG, CODER = "llama3.2:3b", "qwen2.5-coder:1.5b-base"
RECORDED = """
    root version ps-empty tags show show-embedding show-thinking show-tools load ps-loaded unload generate chat-cold
    chat-json-schema chat-length chat-logprobs chat-multibyte chat-not-streamed chat-thinking chat-tool-call
    chat-tool-call-not-streamed chat-tool-result chat-upper-case-name
"""


@pytest.fixture
async def sdk(stack, rig):
    return await client(stack, rig)


def shapes(text):
    """Apart from the report, `auto`, the order of a list, and `model`, which Ollama echoes as it was sent."""
    if not text.startswith("{"):
        return text
    found = [json.loads(line) for line in text.splitlines()]
    if "models" in found[0]:
        listed = [entry for entry in found[0]["models"] if entry["details"]["format"] != "lmedge"]
        # A node's own list has some capabilities wrong.
        found = [entry | {"capabilities": 0} for entry in sorted(listed, key=lambda entry: entry["name"])]
    return without_repeats([shape(line | {"lmedge": 0, "model": 0}) for line in found])


async def test_every_reply_has_the_shape_that_a_real_ollama_gave(node, proxy):
    rig = await proxy(await node(*TAGS, device=INSTANT))
    for name in RECORDED.split():
        recording = json.loads((RECORDINGS / f"{name}.json").read_bytes())
        asked, recorded = recording["request"], recording["response"]
        if script := CASES[name].script:
            rig.node.script(script)
        response = await rig.http.request(asked["method"], asked["path"], json=asked.get("body"))
        assert response.status_code == recorded["status"], (name, response.text)
        assert recorded["headers"]["content-type"].startswith(response.headers["content-type"]), name
        assert shapes(response.text) == shapes("".join(line["text"] for line in recorded["lines"])), name
    assert rig.sent["model"] == BASE.name


async def test_a_streamed_chat_and_a_whole_one_agree(rig, sdk):
    calls = [("tide", {"port": "Hull"}), ("tide", {"port": "Oslo"})]
    rig.node.script(*[Answer("High water\u2028at six. 🌊", "Let me see.", calls)] * 2)
    asked = {"model": "auto/qwen3", "messages": user("When?"), "tools": [TIDE], "logprobs": True, "top_logprobs": 2}
    whole = await sdk.chat(**asked)
    parts = [part async for part in await sdk.chat(**asked, stream=True)]
    assert "".join(part.message.content for part in parts) == whole.message.content == "High water\u2028at six. 🌊"
    assert "".join(part.message.thinking or "" for part in parts) == whole.message.thinking == "Let me see."
    assert [call for part in parts for call in part.message.tool_calls or ()] == whole.message.tool_calls
    assert [(call.function.name, call.function.arguments) for call in whole.message.tool_calls] == calls
    assert [entry for part in parts for entry in part.logprobs or ()] == whole.logprobs
    assert {part.model for part in parts} == {whole.model} == {"qwen3:4b"}
    assert [part.done for part in parts].index(True) == len(parts) - 1
    assert (parts[-1].done_reason, parts[-1].eval_count) == (whole.done_reason, whole.eval_count)
    assert [(t["dialect"], t["stream"]) for t in await rig.traces()] == [("ollama", True), ("ollama", False)]


async def test_a_chat_streams_unless_told_not_to_and_ends_with_the_report(rig):
    rig.node.script(Answer(tool_calls=[("tide", {}), ("tide", {})], calls_on_done_line=True))
    response = await rig.post("/api/chat", model="auto", tools=[TIDE])
    *calls, last = lines(response)
    assert [line["message"]["tool_calls"][0]["function"]["index"] for line in calls] == [0, 1]
    assert (last["lmedge"]["node"], last["lmedge"]["id"]) == ("a", response.headers["x-request-id"])
    assert last["model"] == last["lmedge"]["model"] == rig.sent["model"]


async def test_the_node_gets_what_the_client_set_but_never_leave_to_cut(rig):
    options = {"temperature": 0.5, "top_k": 3, "stop": ["END"], "num_predict": 7, "num_ctx": 8192}
    call = {"id": "c", "function": {"index": 0, "name": "tide", "arguments": {"port": "Hull"}}}
    history = [
        {"role": "USER", "content": "When?"},
        {"role": "assistant", "content": "", "thinking": "Ask.", "tool_calls": [call]},
        {"role": "tool", "content": "06:10", "tool_call_id": "c"},
    ]
    fields = {"model": "qwen3:4b", "format": {"type": "object"}, "think": "low", "keep_alive": "1h", "tools": [TIDE]}
    await rig.post("/api/chat", messages=history, options=options | {"numa": 1}, truncate=True, shift=False, **fields)
    history[0]["role"], history[2]["tool_name"] = "user", "tide"
    assert rig.sent == fields | {"messages": history, "options": options, "stream": True, "truncate": False}
    await rig.post("/api/chat", options={"num_predict": -1})
    assert rig.sent["options"] == {"num_predict": -1}


async def test_an_image_goes_to_a_model_that_can_see(rig, sdk):
    chat = await sdk.chat("auto", [{"role": "user", "content": "What is this?", "images": [base64.b64decode(PIXEL)]}])
    assert (chat.model, rig.sent["messages"][0]["images"]) == ("gemma3:4b", [PIXEL])
    generated = await sdk.generate("auto", "What is this?", images=[PIXEL])
    assert (generated.model, rig.sent["images"]) == ("gemma3:4b", [PIXEL])


async def test_a_streamed_generation_and_a_whole_one_agree(rig, sdk):
    rig.node.script(*[Answer("At six.", "Hm.")] * 2)
    asked = {"model": "qwen3:4b", "prompt": "When?", "system": "Be brief.", "template": "{{ .Prompt }}", "think": True}
    whole = await sdk.generate(**asked)
    parts = [part async for part in await sdk.generate(**asked, stream=True)]
    assert asked.items() <= rig.sent.items()
    assert "".join(part.response for part in parts) == whole.response == "At six."
    assert "".join(part.thinking or "" for part in parts) == whole.thinking == "Hm."
    assert parts[-1].context == whole.context != []
    assert ((await sdk.generate(TAG, "Once", raw=True)).context, rig.sent["raw"]) == (None, True)


async def test_a_gap_goes_to_a_model_that_can_fill_it(stack, node, proxy):
    rig = await proxy(await node(TAG, CODER))
    reply = await (await client(stack, rig)).generate("auto", "", suffix="return x")
    assert (reply.model, reply.done_reason != "load", rig.sent["suffix"]) == (CODER, True, "return x")


async def test_a_context_goes_back_to_the_tag_that_gave_it(rig, sdk):
    first = await sdk.generate("gemma2:2b", "Name a port.")
    assert (await sdk.generate("auto", "Another.", context=first.context)).model == "gemma2:2b"
    assert rig.sent["context"] == first.context
    with pytest.raises(ollama.ResponseError, match="holds one model's tokens"):
        await sdk.generate("auto", "Another.", context=[9, 9])


async def test_a_context_that_the_node_cannot_read_opens_no_breaker(rig, sdk):
    rig.node.respond = lambda *_: Fault("status", message="detokenize error: vector::_M_range_check")
    with pytest.raises(ollama.ResponseError, match="detokenize"):
        await sdk.generate(TAG, "Go on.", context=[2**30])
    [status] = (await rig.status())["nodes"]
    assert {each["benched"] for each in (status, *status["tags"])} == {None}


@pytest.mark.parametrize("stream", [False, True])
async def test_a_failure_before_the_first_token_is_retried_unseen(stack, node, proxy, stream):
    rig = await proxy(await node(TAG), await node(TAG))
    faults = [Fault("status")]
    for each in rig.nodes:
        each.respond = lambda *_: faults.pop() if faults else Answer("Fine.")
    response = await rig.post("/api/chat", stream=stream)
    assert "".join(line["message"]["content"] for line in lines(response)) == "Fine."
    assert len((await rig.traces())[0]["retried"]) == 1


@pytest.mark.parametrize("kind", ["error_line", "silent_end", "disconnect"])
async def test_a_stream_that_breaks_ends_in_an_error_line(rig, sdk, kind):
    rig.node.script(Fault(kind, after_lines=2), Fault(kind, after_lines=2))
    *parts, last = lines(await rig.post("/api/chat"))
    assert ([part["done"] for part in parts], list(last)) == ([False, False], ["error"])
    with pytest.raises(ollama.ResponseError, match="Node a "):
        [part async for part in await sdk.generate(TAG, "Hello", stream=True)]


@pytest.mark.usefixtures("steady_clock")
async def test_a_wait_has_no_heartbeat_and_a_full_buffer_is_a_429(stack, node, proxy):
    rig = await proxy(await node(TAG), timeouts={"heartbeat_s": 0.001}, limits={"waiting": 1})
    async with occupied(rig):
        [waiting] = await queued(rig, rig.post("/api/chat"))
        with pytest.raises(ollama.ResponseError, match="busy") as refusal:
            await (await client(stack, rig)).chat(TAG, user("Hello"))
    assert refusal.value.status_code == 429
    assert all(line["model"] == TAG for line in lines(await waiting))


async def test_mistakes_are_named_in_ollamas_form(rig):
    cases = [
        ("chat", {"model": "nope"}, 404, "'nope' was not found"),
        ("chat", {"model": ""}, 400, "model is required"),
        ("chat", {"think": "hard"}, 400, "think must be"),
        ("chat", {"model": "gemma2:2b", "tools": [TIDE]}, 400, "does not support tools"),
        ("chat", {"options": {"temperature": "hot"}}, 400, "options.temperature"),
        ("chat", {"messages": user("tide " * 40_000), "truncate": True}, 400, "maximum context length"),
        ("generate", {"prompt": "x", "images": ["http://127.0.0.1/a.png"]}, 400, "images[0]"),
        ("generate", {"prompt": "x", "raw": True, "system": "y"}, 400, "raw"),
        ("generate", {"prompt": "x", "suffix": "y"}, 400, "insert"),
        ("nothing", {}, 404, "does not support POST"),
    ]
    for path, fields, status, words in cases:
        response = await rig.post(f"/api/{path}", **fields)
        assert (response.status_code, list(response.json())) == (status, ["error"]), fields
        assert words in response.json()["error"]


SHARED = {
    "model": "auto",
    "stream": False,
    "format": {"type": "object"},
    "think": "low",
    "logprobs": True,
    "top_logprobs": 2,
    "keep_alive": "0s",
    "options": {"num_ctx": 4096, "num_predict": 9, "stop": ["x"], "seed": 1},
    "lmedge": {"theta": 0.2},
}
HISTORY = [
    {"role": "user", "content": "What is this?", "images": [PIXEL]},
    {"role": "assistant", "thinking": "Hm", "tool_calls": [{"id": "c", "function": {"name": "t", "arguments": {}}}]},
    {"role": "tool", "content": "06:10", "tool_call_id": "c", "tool_name": "t"},
]
PROMPT = {"prompt": "a", "suffix": "b", "system": "c", "template": "d", "raw": False, "context": [1], "images": [PIXEL]}


@pytest.mark.parametrize(
    ("read", "valid"), [(read_chat, SHARED | {"messages": HISTORY, "tools": [TIDE]}), (read_generate, SHARED | PROMPT)]
)
def test_a_damaged_body_is_refused_with_a_400_or_becomes_one_that_ollama_can_read(read, valid):
    statuses = set()
    for seed in seeds(600):
        rng = random.Random(seed)
        raw = json.dumps(with_odd_values(rng, valid), ensure_ascii=seed % 2).encode(errors="surrogatepass")
        try:
            asked = read(with_odd_bytes(rng, raw, JSON_PIECES) if seed % 3 == 0 else raw, {})
        except RequestError as refusal:
            statuses.add(refusal.status)
            continue
        request = asked.request if isinstance(asked, Unload) else asked.requests[0]
        assert extract_features(request).messages == len(request.messages), seed
        sent = json.loads(chat_body(request, ABLE_TAG, None), parse_constant=pytest.fail)
        assert bool(sent.get("messages") or sent.get("prompt")) != request.load_only, seed
        statuses.add(200)
    assert statuses == {200, 400}


@pytest.mark.parametrize("kind", ["", None])
async def test_a_tool_needs_no_type(rig, kind):
    await rig.post("/api/chat", tools=[TIDE | {"type": kind}])
    assert rig.sent["tools"] == [TIDE]
