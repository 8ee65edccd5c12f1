"""What each fault of a node leads to, before and after the first token, through real sockets, with resuming off."""

import json

import pytest

from lmedge_lab.standin import Fault, Replay
from tests.pinned.literals import pinned
from tests.rig import TIDE, running_rig

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG, EMBEDDER, NODES = "llama3.2:3b", "nomic-embed-text:latest", 5
# For a forced call this text is held back, so the node has sent a token and the answer still has none.
TEXT_LINE = b'{"message":{"content":"{"}}\n'
ERRORS = {
    "bad request": (400, "x does not support tools"),
    "busy": (503, "server busy, please try again"),
    "crash": (500, "model runner has unexpectedly stopped"),
    "out of memory": (500, "cudaMalloc failed: out of memory"),
    "cannot load": (500, "unable to load model: sha256-1"),
    "bad answer": (500, "error parsing tool call: raw='{'"),
    "overflow": (400, "request (5000 tokens) exceeds the available context size (4096 tokens)"),
}
REQUESTS = {
    "whole": {},
    "streamed": {"stream": True},
    "forced call": {"tools": [TIDE], "tool_choice": "required"},
    "embedding": {"path": "/v1/embeddings", "model": EMBEDDER, "input": "Hello"},
}


def faults(after_lines):
    for name, (status, message) in ERRORS.items():
        error = json.dumps({"error": message}).encode()
        yield name, Replay(200, {}, [TEXT_LINE, error, b"\n"]) if after_lines else Replay(status, {}, [error])
    yield "disconnect", Fault("disconnect", after_lines)
    yield "garbage", Replay(200, {}, [TEXT_LINE * after_lines + b"garbage\n"])


async def outcome(rig, request):
    """Every node fails in the same way. The trace and the status say how far the request got, and what it left."""
    reply = await rig.post(**request)
    [trace] = await rig.traces()
    nodes = (await rig.status())["nodes"]
    tried = [failure["node"] for failure in (*trace["retried"], trace["error"])]
    return {
        "status": reply.status_code,
        "code": trace["error"]["code"],
        "attempts": len(tried),
        "nodes tried": len(set(tried)),
        "nodes benched": sum(bool(each["benched"]) for each in nodes),
        "tags benched": sum(bool(tag["benched"]) for each in nodes for tag in each["tags"]),
    }


@pytest.mark.parametrize(
    ("kind", "after_lines"),
    [(kind, lines) for kind in REQUESTS for lines in (0, 1) if kind != "embedding" or not lines],
)
async def test_each_faults_retries_and_what_is_held_against_the_nodes(node, tmp_path, kind, after_lines):
    nodes, found = [await node(TAG, EMBEDDER) for _ in range(NODES)], []
    for name, fault in faults(after_lines):
        (folder := tmp_path / name).mkdir()
        for each in nodes:
            pending = each.pending_embeddings if kind == "embedding" else each.pending
            pending.clear()
            pending.extend([fault] * 10)
        async with running_rig(folder, nodes, {"discovery_s": 600, "routing": {"resume": False}}) as rig:
            found.append(f"{name}: {json.dumps(await outcome(rig, REQUESTS[kind]))}")
    assert found == pinned(f"failures/{kind.replace(' ', '_')}_{'after' if after_lines else 'before'}.txt", found)
