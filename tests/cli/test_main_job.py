"""200 prompts at once, through the command and the SDK, onto the demo's unequal nodes."""

import asyncio
import gzip
import json
import random
from collections import Counter
from pathlib import Path

import msgspec
import openai
import pytest

from lmedge_lab.demo import demo_cluster
from tests.rig import until, user

COUNT = 200
TEMPLATES = (
    "Hello, number {}",
    "A crate holds {} pears and a third of them are ripe. How many are not?",
    "Write a Python function that returns the first {} primes.",
    "Write a poem of {} lines about the sea.",
    "What happened in the year {}?",
)


@pytest.fixture
def prompts(request):
    if not (path := request.config.getoption("--prompts")):
        return [TEMPLATES[i % len(TEMPLATES)].format(i) for i in range(COUNT)]
    with gzip.open(request.config.invocation_params.dir / path, "rt", encoding="utf-8") as lines:
        return random.Random(0).sample([json.loads(line)["prompt"] for line in lines], COUNT)


async def ask(client, prompt, stream):
    reply = await client.chat.completions.create(model="auto", messages=user(prompt), stream=stream)
    if not stream:
        return reply.choices[0].message.content, reply.choices[0].finish_reason, reply.lmedge
    chunks = [chunk async for chunk in reply]
    text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    return text, chunks[-1].choices[0].finish_reason, chunks[-1].lmedge


async def test_all_are_answered_and_traced_and_no_node_is_ever_over_its_slots(lmedge, stack, redis_url, prompts):
    nodes = await stack.enter_async_context(demo_cluster(time_scale=0.02))
    # A probe would be one request more than was sent.
    settings = {"nodes": list(nodes), "redis": redis_url, "learning": {"probe_s": 0}}
    Path("lmedge.yaml").write_bytes(msgspec.json.encode(settings))
    server = await lmedge.start("serve")
    async with openai.AsyncOpenAI(base_url=f"{server.url}/v1", api_key="any", max_retries=0) as client:
        answers = await asyncio.gather(*(ask(client, prompt, i % 2 == 0) for i, prompt in enumerate(prompts)))
    assert all(report["model"] in text and reason == "stop" for text, reason, report in answers)

    async def all_traces():
        """The server writes its traces to the file in batches, so the last may not be there yet."""
        listed = json.loads((await lmedge.run("traces", "list", "--json", "--limit", "1000"))[1])
        return listed if len(listed) >= COUNT else None

    traces = await until(all_traces)
    reported = sorted((report["id"], report["model"], report["node"], "ok") for *_, report in answers)
    assert sorted((t["id"], t["model"], t["node"], t["outcome"]) for t in traces) == reported
    assert all(t["predictions"]["accuracy"] >= t["placement"]["accuracy_floor"] for t in traces)
    assert sum(len(standin.requests) for standin in nodes.values()) == COUNT
    assert all(standin.peak_active <= settings.slots for settings, standin in nodes.items())

    spread = Counter((trace["model"], trace["node"]) for trace in traces)
    print(*(f"\n{count:4} {tag} on {node}" for (tag, node), count in spread.most_common()))
    print({settings.name: f"{len(standin.loads)} loads" for settings, standin in nodes.items()})
    assert min(len({tag for tag, _ in spread}), len({node for _, node in spread})) >= 2
