import base64
import json
import random

import pytest

from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.features.prefixes import prefixes_of
from lmedge_proxy.api.bodies import json_text
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.api.openai.errors import error_body
from lmedge_proxy.backends.ollama.chat_body import chat_body
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.shortening import drop_oldest
from tests.builders import make_tag
from tests.properties.damage import JSON_PIECES, seeds, with_odd_bytes, with_odd_values
from tests.rig import TIDE, picture, user

TAG = make_tag(can=("tools", "thinking", "vision"))
SCHEMA = {"properties": {"p": {"$ref": "#/$defs/a"}}, "$defs": {"a": {"items": {"$ref": "#/$defs/a"}}}}
VALID = {
    "model": "auto",
    "messages": [
        {"role": "system", "content": "Be brief."},
        *picture(),
        {"role": "assistant", "tool_calls": [{"id": "c", "function": {"name": "tide", "arguments": '{"port":1}'}}]},
        {"role": "tool", "tool_call_id": "c", "content": "06:10"},
        *user("Write 20 words on it: 3² + ٣?"),
    ],
    "tools": [TIDE, {"function": {"name": "walk", "parameters": SCHEMA}}],
    "tool_choice": {"type": "function", "function": {"name": "walk"}},
    "response_format": {"type": "text", "json_schema": {"schema": SCHEMA}},
    "options": {"num_ctx": 4096, "top_k": 4, "repeat_penalty": 1.1},
    "lmedge": {"theta": 0.2, "deadline_s": 9, "priority": "background", "user": "u"},
    "format": "json",
    "stop": ["x"],
    "seed": 1,
    "temperature": 0,
    "max_tokens": 9,
    "keep_alive": "5m",
    "n": 1,
    "think": True,
    "reasoning": {"effort": "low"},
    "logprobs": True,
    "top_logprobs": 2,
    "user": "u",
    "stream": True,
}
FRAGMENTS = ["\\", '"', "\ud83d", "\ude00", "😀", "é", "ud83d", "[", "}", ",", ":", "a"]


def test_a_damaged_request_is_refused_with_a_400_or_becomes_a_body_that_ollama_can_read():
    outcomes = set()
    for seed in seeds(1_500):
        rng = random.Random(seed)
        raw = json.dumps(with_odd_values(rng, VALID), ensure_ascii=seed % 2).encode(errors="surrogatepass")
        is_damaged_json = seed % 3 == 0
        try:
            request = read_chat(with_odd_bytes(rng, raw, JSON_PIECES) if is_damaged_json else raw, {}).requests[0]
        except RequestError as refusal:
            error = json.loads(json.dumps(error_body(refusal), ensure_ascii=False).encode())["error"]
            assert (refusal.status, len(error["message"]) < 500) == (400, True), seed  # noqa: PT017
            assert is_damaged_json or error["param"].split(".")[0].split("[")[0] in VALID, (seed, error)
            outcomes.add(error["code"])
            continue
        assert extract_features(request).messages == len(request.messages), seed
        assert prefixes_of(request)[-1].share == 1, seed
        assert drop_oldest(request.messages, 0.5)[-1] == request.messages[-1], seed
        sent = json.loads(chat_body(request, TAG, None), parse_constant=pytest.fail)
        assert [message["content"] for message in sent["messages"]] == [m.text for m in request.messages], seed
        assert all(base64.b64decode(image, validate=True) for m in sent["messages"] for image in m.get("images", ()))
        assert None not in sent.get("options", {}).values(), seed
        assert isinstance(keep := sent.get("keep_alive", 0), str) or abs(keep) < 2**63 / 1e9, seed
        outcomes.add("sent")
    assert outcomes >= {"sent", "invalid_value", "invalid_json", "missing_required_parameter", "limit_exceeded"}


def _tree(rng, depth):
    if not depth or rng.random() < 0.3:
        return "".join(rng.choices(FRAGMENTS, k=rng.randrange(8)))
    items = [_tree(rng, depth - 1) for _ in range(rng.randint(1, 3))]
    return items if rng.random() < 0.5 else {f"k{index}": item for index, item in enumerate(items)}


def _expected(value):
    """The value mended, its depth, and how many values it holds."""
    if isinstance(value, str):
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace"), 0, 0
    items, depths, counts = zip(*map(_expected, value.values() if isinstance(value, dict) else value), strict=True)
    whole = dict(zip(value, items, strict=True)) if isinstance(value, dict) else list(items)
    return whole, 1 + max(depths), len(items) + sum(counts)


def test_measuring_and_mending_agree_with_a_decoder_wherever_the_pieces_are_cut(monkeypatch):
    for seed in seeds(300):
        rng = random.Random(seed)
        monkeypatch.setattr(json_text, "PIECE_BYTES", rng.randint(1, 40))
        value = {"field": _tree(rng, 3)}
        raw = json.dumps(value, ensure_ascii=seed % 2).encode(errors="surrogatepass")
        whole, depth, count = _expected(value)
        assert json.loads(json_text.mended(raw).decode()) == whole, seed
        assert json_text.measure(raw, depth, count) == (count, None, None), seed
        assert json_text.measure(raw, depth, count - 1).excess == "values", seed
        assert json_text.measure(raw, depth - 1, count)[1:] == ("depth", "field" if depth > 1 else None), seed
