import json
import random

import msgspec
import pytest

from lmedge_proxy.backends.faults import NodeFault
from lmedge_proxy.backends.ollama.reader import ChatReader
from lmedge_proxy.events import Delta, Done
from tests.properties.damage import JSON_PIECES, seeds, with_odd_bytes, with_odd_values

DURATIONS = {f"{name}_duration": 10**8 for name in ("load", "prompt_eval", "eval", "total")}
VALID = [
    {"message": {"role": "assistant", "content": "", "thinking": "Hm\n"}, "done": False},
    {"message": {"content": "é😀"}, "logprobs": [{"token": "é", "logprob": -1, "bytes": [1], "top_logprobs": [{}]}]},
    {"message": {"tool_calls": [{"id": "c", "function": {"name": "tide", "arguments": {"port": "Oslo"}}}]}},
    {"error": None, "done": True, "done_reason": "stop", "prompt_eval_count": 9, "eval_count": 3, **DURATIONS},
]


def read(pieces):
    reader, events = ChatReader("a"), []
    try:
        for piece in pieces:
            events.extend(reader.feed(piece))
        events.extend(reader.close())
    except NodeFault as fault:
        return events, fault.message
    return events, None


def test_a_damaged_reply_ends_in_one_done_or_one_fault_however_it_is_cut():
    endings = set()
    for seed in seeds(1_500):
        rng = random.Random(seed)
        lines = [json.dumps(line, ensure_ascii=seed % 2) for line in with_odd_values(rng, VALID)]
        raw = rng.choice(("\n", "\r\n", "\n\n")).join(lines).encode(errors="surrogatepass")
        raw = with_odd_bytes(rng, raw, JSON_PIECES) if seed % 3 == 0 else raw
        cuts = sorted(rng.choices(range(len(raw) + 1), k=rng.choice((1, 5, 50))))
        events, fault = read([raw])
        assert read(raw[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)) == (events, fault)
        assert [event for event in events if isinstance(event, Done)] == ([] if fault else events[-1:]), seed
        assert len(msgspec.json.encode(fault)) < 4_000, seed
        if not fault:
            *measured, cached_tokens = msgspec.structs.astuple(events[-1].timings)
            assert all(0 <= value < 2**31 for value in measured), seed
            assert cached_tokens is None, seed
        endings.add(bool(fault))
    assert endings == {True, False}


@pytest.mark.parametrize(
    "line",
    [
        b'{"message":{"tool_calls":[{"function":{"name":"f","arguments":{"a":%b}}}]}}' % (b"[" * 600 + b"]" * 600),
        b'{"logprobs":[%b]}' % (b'{"top_logprobs":[' * 300 + b"]}" * 300),
    ],
    ids=["arguments", "logprobs"],
)
def test_a_line_too_deep_to_pass_on_is_the_nodes_fault(line):
    fault = "Node a sent a line that is not part of an Ollama reply"
    assert read([b'{"message":{"content":"Hi"}}\n', line]) == ([Delta("Hi")], fault)
