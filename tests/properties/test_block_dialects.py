import base64
import json
import random
from functools import partial

import pytest

from lmedge_config.schema import ResponseSettings
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ToolCall
from lmedge_proxy.api.anthropic.request import read_message
from lmedge_proxy.api.dialect import Answer
from lmedge_proxy.api.responses.recent import OwnResponses, RecentResponses
from lmedge_proxy.api.responses.request import read_response
from lmedge_proxy.api.translation.packed_reasoning import packed
from lmedge_proxy.backends.ollama.chat_body import chat_body
from lmedge_proxy.errors import RequestError, internal
from lmedge_proxy.events import Delta, Finished, Report, Started
from tests.properties.damage import JSON_PIECES, seeds, with_odd_bytes, with_odd_values
from tests.properties.test_request_parsing import SCHEMA, TAG
from tests.rig import PIXEL, user

SHARED = {"model": "auto", "stream": True, "temperature": 0, "options": {"num_ctx": 4096}, "lmedge": {"theta": 0.2}}
PARTS = [{"type": "input_text", "text": "Hi"}, {"type": "input_image", "image_url": f"data:image/png;base64,{PIXEL}"}]
RESPONSE = SHARED | {
    "instructions": "Be brief.",
    "input": [
        *user(PARTS),
        {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": packed("Hm")},
        {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Wait."}]},
        {"type": "function_call", "call_id": "c", "namespace": "sea", "name": "walk", "arguments": '{"p":1}'},
        {"type": "custom_tool_call", "call_id": "d", "name": "patch", "input": "x"},
        {"type": "function_call_output", "call_id": "c", "output": PARTS},
    ],
    "tools": [
        {"type": "namespace", "name": "sea", "tools": [{"type": "function", "name": "walk", "parameters": SCHEMA}]},
        {"type": "custom", "name": "patch", "format": {"type": "grammar", "definition": "a"}},
    ],
    "tool_choice": {"type": "allowed_tools", "mode": "auto", "tools": [{"type": "custom", "name": "patch"}]},
    "text": {"format": {"type": "json_schema", "name": "s", "schema": SCHEMA}},
    "reasoning": {"effort": "low"},
    "include": ["reasoning.encrypted_content"],
    "metadata": {"a": "b"},
    "max_output_tokens": 9,
    "user": "u",
}
BLOCKS = [{"type": "text", "text": "Hi"}, {"type": "image", "source": {"type": "base64", "data": PIXEL}}]
MESSAGE = SHARED | {
    "system": BLOCKS[:1],
    "messages": [
        *user([{"type": "document", "title": "T", "source": {"type": "content", "content": BLOCKS}}]),
        *user([{"type": "search_result", "source": "s", "title": "t", "content": BLOCKS[:1]}]),
        {
            "role": "assistant",
            "content": [
                {"type": "thinking", "thinking": "", "signature": packed("Hm")},
                {"type": "tool_use", "id": "c", "name": "walk", "input": {"p": 1}},
            ],
        },
        *user([{"type": "tool_result", "tool_use_id": "c", "content": BLOCKS, "is_error": True}]),
    ],
    "tools": [{"name": "walk", "input_schema": SCHEMA}],
    "tool_choice": {"type": "tool", "name": "walk"},
    "thinking": {"type": "adaptive", "display": "omitted"},
    "output_config": {"effort": "low", "format": {"type": "json_schema", "schema": SCHEMA}},
    "stop_sequences": ["x"],
    "metadata": {"user_id": "u"},
    "max_tokens": 9,
}
STEPS = (Delta("a"), Delta(reasoning="b"), Delta("c", "d"), Delta(), ToolCall("e", "patch", {}), ToolCall("f", "x", {}))
FINISHED = Finished("stop", Timings(1, 1, 0, 0, 0, 0), Report("req_1", "a", TAG.name, 0, 0, 0))


OWN = OwnResponses(RecentResponses(), "", ResponseSettings())


@pytest.mark.parametrize(("read", "valid"), [(partial(read_response, own=OWN), RESPONSE), (read_message, MESSAGE)])
def test_a_damaged_request_is_refused_with_a_400_or_can_be_sent_and_answered(read, valid):
    outcomes = set()
    for seed in seeds(1_000):
        rng = random.Random(seed)
        raw = json.dumps(with_odd_values(rng, valid), ensure_ascii=seed % 2).encode(errors="surrogatepass")
        try:
            call = read(with_odd_bytes(rng, raw, JSON_PIECES) if seed % 3 == 0 else raw, {})
        except RequestError as refusal:
            assert (refusal.status, len(refusal.message.encode()) < 1_000) == (400, True), seed  # noqa: PT017
            outcomes.add(refusal.code)
            continue
        request = call.requests[0]
        assert extract_features(request).messages == len(request.messages), seed
        sent = json.loads(chat_body(request, TAG, None), parse_constant=pytest.fail)
        assert all(base64.b64decode(image, validate=True) for m in sent["messages"] for image in m.get("images", ()))
        events = [Started("a", TAG.name), *rng.choices(STEPS, k=rng.randrange(6)), FINISHED]
        whole = json.loads(call.reply("req_1", 0).whole([Answer.of(events)]), parse_constant=pytest.fail)
        stream = call.reply("req_1", 0).write(events, 0)
        blocks = whole.get("output") or whole["content"]
        closed = stream.count(b"event: response.output_item.done") + stream.count(b"event: content_block_stop")
        assert closed == len(blocks), seed
        assert b"event: error\n" in call.reply("req_1", 0).fail(internal()), seed
        outcomes.add("sent")
    assert outcomes >= {"sent", "invalid_value", "invalid_json"}
