"""Faults that only a real Ollama can show: its own error texts, and what it does when a client hangs up."""

import asyncio

import pytest

from tests.live.models import CHAT
from tests.rig import until, user

WORDS = {"type": "object", "properties": {"a": {"type": "string", "pattern": r"^(\w*\s?)*$"}}, "required": ["a"]}
OPTIONAL = {"type": "object", "properties": {f"f{number}": {"type": "string"} for number in range(300)}}


async def ready_rig(proxy, *urls):
    rig = await proxy(*urls)
    await rig.until_status(lambda status: all(node["healthy"] for node in status["nodes"]))
    return rig


async def test_a_schema_that_crashes_the_runner(proxy, private_ollama):
    server = private_ollama()
    rig, refused = await ready_rig(proxy, server.url), 0
    for schema in (WORDS, OPTIONAL):
        reply = await rig.post("/api/chat", model=CHAT, format=schema, stream=False, options={"num_predict": 12})
        # Another release of Ollama may survive it.
        assert reply.status_code == 200 or (reply.status_code == 400 and "request's schema" in reply.text)
        refused += reply.status_code == 400
    assert server.log.read_text().count("SIGSEGV: ") <= 2 * refused
    assert await rig.taken_out() == []
    assert (await rig.post(model=CHAT, max_tokens=1)).status_code == 200


@pytest.mark.parametrize("template", ["{{ out_of_memory }}", '{{ index .Prompt "cudaMalloc failed" }}'])
async def test_a_templates_echo_is_the_callers_mistake(proxy, ollama_url, template):
    rig = await ready_rig(proxy, ollama_url)
    reply = await rig.http.post("/api/generate", json={"model": CHAT, "prompt": "Hello", "template": template})
    assert (reply.status_code, await rig.taken_out()) == (400, [])


async def test_a_load_outlives_its_caller(proxy, private_ollama):
    server = private_ollama()
    rig = await ready_rig(proxy, server.url)
    first = asyncio.create_task(rig.chat(user("Count to a thousand."), CHAT, max_tokens=1_000))
    await until(lambda: "waiting for llama runner to start" in server.log.read_text(), 120)
    first.cancel()
    assert (await rig.post(model=CHAT, max_tokens=1)).status_code == 200
    assert server.log.read_text().count("loaded runners") == 1
