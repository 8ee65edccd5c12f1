"""Pulling and keeping warm, on real servers."""

import asyncio
import json
import sys
from subprocess import PIPE

import httpx
import ollama
import pytest

from tests.live.models import CHAT, EMBEDDING
from tests.model_registry import model_registry
from tests.rig import until


async def lmedge(*arguments):
    process = await asyncio.create_subprocess_exec(sys.executable, "-m", "lmedge", *arguments, stdout=PIPE, stderr=PIPE)
    output, errors = await process.communicate()
    return process.returncode, output.decode(), errors.decode()


async def test_a_pull_from_a_registry_on_loopback(private_ollama, ollama_models, proxy, stack):
    a, b = private_ollama(), private_ollama()
    rig = await proxy(a.url, (b.url, {"memory_gb": 0.02}))
    team = await stack.enter_async_context(model_registry(ollama_models, EMBEDDING))

    status, output, _ = await lmedge("pull", f"{team}/missing", "--insecure", "--url", rig.url)
    assert (status, output.count("failed: it found no such model or tag in the registry")) == (1, 2)
    status, output, _ = await lmedge("pull", f"{team}/corrupt", "--insecure", "--node", "a", "--json", "--url", rig.url)
    assert (status, [each["status"][:22] for each in json.loads(output)["nodes"]]) == (1, ["got a damaged download"])

    status, output, progress = await lmedge("pull", f"{team}/good", "--insecure", "--url", rig.url)
    assert (status, "a: pulled (4" in output, "b: skipped: it is too small" in output) == (0, True, True)
    assert "a: 100% of 4" in progress
    assert (await rig.post("/v1/embeddings", model=f"{team}/good", input="Hi")).headers["x-lmedge-node"] == "a"
    assert "good" not in b.run("list")

    client = ollama.AsyncClient(rig.url)
    steps = [step async for step in await client.pull(f"{team}/good:v2", insecure=True, stream=True)]
    assert (steps[-1].status, "good:v2" in a.run("list")) == ("success", True)
    with pytest.raises(ollama.ResponseError, match="Node a found no such model"):
        await client.pull(f"{team}/missing", insecure=True)


async def test_tags_are_kept_loaded_and_those_that_do_not_fit_are_reported(private_ollama, proxy):
    server = private_ollama(OLLAMA_MAX_LOADED_MODELS=1, OLLAMA_KEEP_ALIVE="1s")
    rig = await proxy((server.url, {"keep_loaded": [CHAT, EMBEDDING]}), discovery_s=0.2)

    async def is_kept():
        async with httpx.AsyncClient(trust_env=False, verify=False) as http:
            loaded = [each["name"] for each in (await http.get(f"{server.url}/api/ps")).json()["models"]]
        status = await rig.status()
        return loaded == [CHAT] and not status["running"] and "do not all fit" in "".join(status["faults"])

    await until(is_kept, 600)
    await rig.chat(model=CHAT, max_tokens=1)
    assert (await rig.traces())[0]["placement"]["cold"] is False
    assert "minutes from now" in server.run("ps") or "hour from now" in server.run("ps")
