"""The same requests go to a real Ollama directly and through LMEdge. What Ollama answers, LMEdge must answer too."""

import json
import re
from pathlib import Path

import httpx
import pytest

from tests.live.models import TOOLS
from tests.live.odd_requests import BASES, PDF, equivalents, mixtures, said, variations
from tests.live.servers import OllamaServer
from tests.live.toy_model import TOY, create_toy
from tests.rig import PIXEL, user

CHAT, RESPONSES, MESSAGES = "/v1/chat/completions", "/v1/responses", "/v1/messages"
LONG = "ebb and flow " * 200
# Each key is the start of a row in the table of exceptions in docs/reference/compatibility.md.
EXCEPTIONS = {
    "An attachment in the newest turn": [
        (MESSAGES, {"messages": user([PDF])}),
        (RESPONSES, {"input": user([{"type": "input_image", "file_id": "f"}])}),
        ("/api/chat", {"messages": [said("user", images=[PIXEL])]}),
    ],
    "A required call": [
        (CHAT, {"tool_choice": "required"}),
        (RESPONSES, {"tools": [{"type": "file_search"}], "tool_choice": {"type": "file_search"}}),
    ],
    "State that LMEdge does not have": [
        (RESPONSES, {"previous_response_id": "resp_1"}),
        (RESPONSES, {"conversation": "conv_1"}),
        (RESPONSES, {"prompt": {"id": "pmpt_1"}}),
        (MESSAGES, {"thread": "t"}),
        (MESSAGES, {"resumption": {"token": "t"}}),
    ],
    "A prompt that fits no window": [("/api/generate", {"prompt": LONG})],
    "An input past the window": [("/v1/embeddings", {"input": LONG})],
    "More `dimensions`": [("/api/embed", {"dimensions": 1_000})],
    "No input": [(RESPONSES, {"input": None}), ("/v1/embeddings", {"input": ""})],
    "`moderation`": [(CHAT, {"moderation": {"model": "m"}}), (MESSAGES, {"compaction": {"type": "summarize"}})],
    "`echo` with `logprobs`": [("/v1/completions", {"echo": True, "logprobs": 1})],
    "A mistake in `lmedge`": [(CHAT, {"lmedge": {"theta": 2}})],
    "More than a [limit]": [(CHAT, {"n": 129}), (CHAT, {"stop": ["."] * 257})],
}


@pytest.fixture(scope="module")
def ollama_url(ollama_models, tmp_path_factory):
    """Not the shared server, where other tests would take the toy model for the smallest real one."""
    with OllamaServer(tmp_path_factory.mktemp("ollama"), ollama_models) as server:
        create_toy(server.url, tmp_path_factory.mktemp("toy"))
        yield server.url


@pytest.fixture
async def both(stack, proxy, ollama_url):
    """Sends a body to a route of each server, and returns Ollama's reply and then LMEdge's."""
    rig = await proxy(ollama_url, routing={"max_wait_s": 800}, learning={"probe_s": 0})
    await rig.until_status(ready=True)
    direct = await stack.enter_async_context(httpx.AsyncClient(base_url=ollama_url, trust_env=False, verify=False))

    async def send(route, body):
        content = body if isinstance(body, bytes) else json.dumps(body)
        return [await client.post(route, content=content, timeout=800) for client in (direct, rig.http)]

    return send


def is_answered(reply):
    return reply.status_code == 200 and not re.search(r'^(data: )?\{"error"|^event: error', reply.text, re.MULTILINE)


def substance(reply):
    """The prompt's length and the answer, in any dialect."""
    body = reply.json()
    usage = body.get("usage") or {}
    tokens = body.get("prompt_eval_count") or usage.get("prompt_tokens") or usage.get("input_tokens")
    answers = [*body.get("choices", ()), *body.get("output", ()), *body.get("data", ()), body]
    answer = answers[0].get("message") or answers[0]
    fields = ("content", "text", "response", "embeddings", "embedding", "capabilities")
    value = next(answer[name] for name in fields if name in answer)
    while value and isinstance(value, list) and isinstance(value[0], list | dict):
        value = value[0]["text"] if isinstance(value[0], dict) else value[0]
    if isinstance(value, list) and isinstance(value[0], float):
        # Ollama's oldest route does not scale a vector to unit length, so only the order of its numbers is compared.
        value = sorted(range(len(value)), key=value.__getitem__)[:5]
    return tokens, value


@pytest.mark.parametrize("route", BASES)
async def test_letter_case_nulls_and_damage_after_the_body_do_not_change_the_answer(both, route):
    base = BASES[route] | ({"model": TOOLS} if BASES[route]["model"] == TOY else {})
    for body in (*equivalents(route, base), json.dumps(base).encode() + b"\n\0"):
        direct, routed = await both(route, body)
        assert (direct.status_code, routed.status_code) == (200, 200), (body, direct.text, routed.text)
        assert substance(routed) == substance(direct), body


@pytest.mark.parametrize("route", BASES)
async def test_what_ollama_answers_is_answered(both, route):
    answered, refused = [], []

    async def compare(bodies):
        for body in bodies:
            direct, routed = await both(route, body)
            if is_answered(direct):
                answered.append(body)
            if routed.status_code >= 500 or (is_answered(direct) and not is_answered(routed)):
                refused.append((body, routed.text))

    await compare(variations(route))
    # If Ollama refused most of them, the comparison would show nothing.
    assert len(answered) > 0.7 * len(variations(route))
    await compare(list(mixtures(route, answered, 40 if BASES[route]["model"] == TOY else 5)))
    assert refused == []


@pytest.mark.parametrize("exception", EXCEPTIONS)
async def test_each_exception_is_one(both, exception):
    for route, fields in EXCEPTIONS[exception]:
        direct, routed = await both(route, BASES[route] | fields)
        assert (direct.status_code, routed.status_code) == (200, 400), (route, fields, direct.text, routed.text)


def test_the_docs_list_these_exceptions_and_no_others():
    text = (Path(__file__).parents[2] / "docs/reference/compatibility.md").read_text("utf-8")
    table = text.partition("\n## What is refused\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| \S.* \|$", table, re.MULTILINE)[1:]
    assert [next((name for name in EXCEPTIONS if row.startswith(name)), row) for row in rows] == list(EXCEPTIONS)
