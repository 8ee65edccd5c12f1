"""llama-swap in front of real llama-servers: the program that LMEDGE_TEST_LLAMA_SWAP names, or else its stand-in."""

import json
import os
import shlex

import pytest
from aiohttp.test_utils import TestServer

from lmedge_lab.benchmarks.processes import free_port
from tests.backends.standins import Swap
from tests.live.llama import TOOLS_TEMPLATE, Server, llama_command
from tests.live.test_llama_server import BRIEF, QUESTION, TIDE, ready, tags_of
from tests.rig import until

USERS_PROGRAM = os.environ.get("LMEDGE_TEST_LLAMA_SWAP")


class RealSwap(Server):
    def command(self):
        [behind] = self.arguments
        commands = {name: shlex.join(map(str, llama_command("PORT", *given))) for name, given in behind.items()}
        models = {name: {"cmd": command.replace("PORT", "${PORT}", 1)} for name, command in commands.items()}
        models["plain"]["aliases"] = ["gpt-4o-mini"]
        settings = {"performance": {"disabled": True}, "sendLoadingState": True, "startPort": free_port()}
        (path := self.folder / "config.yaml").write_text(json.dumps(settings | {"models": models}))
        return USERS_PROGRAM, "-config", path, "-listen", f"127.0.0.1:{free_port()}"

    def stop(self):
        """Its children have process groups of their own, so it is asked to stop them."""
        if self.process:
            self.process.terminate()
            self.process.wait()


@pytest.fixture
async def url(stack, llama, weights, tmp_path):
    (template := tmp_path / "tools.jinja").write_text(TOOLS_TEMPLATE)
    behind = {
        "plain": ("-m", weights(), "-c", 512, "-np", 2),
        "org/handy": ("-m", weights("toy.gguf"), "-c", 1_024, "-np", 1, "--chat-template-file", template),
    }
    if USERS_PROGRAM:
        return stack.enter_context(RealSwap(tmp_path / "swap", behind)).url
    standin = Swap({name: llama(*arguments).url for name, arguments in behind.items()}, plain=["gpt-4o-mini"])
    return f"http://127.0.0.1:{(await stack.enter_async_context(TestServer(standin.application()))).port}"


async def test_a_model_is_described_by_the_server_behind_it_once_a_request_has_started_it(proxy, url):
    rig = await ready(proxy, url, discovery_s=0.05)

    async def running():
        return [each["model"] for each in (await rig.http.get(f"{url}/running")).json()["running"]]

    assert ((await rig.get("/api/ps"))["models"], await running()) == ([], [])
    assert (await rig.status())["nodes"][0]["kind"] == "llama-swap"
    assert (await rig.post(model="auto")).json()["error"]["code"] == "no_model"

    deltas = [chunk.choices[0].delta for chunk in await rig.chunks(QUESTION, "gpt-4o-mini", **BRIEF)]
    assert "Paris" in "".join(delta.content or "" for delta in deltas)
    assert not any(hasattr(delta, "reasoning") for delta in deltas)
    tag = (await tags_of(rig))["plain"]
    assert (tag["quantization"], tag["context_limit"], tag["slots"], tag["in_auto"]) == ("Q8_0", 256, 2, True)
    assert (await rig.post(model="plain", tools=[TIDE])).json()["error"]["code"] == "unsupported_by_model"

    asked = {"tools": [TIDE], "tool_choice": "required", "reasoning_effort": "none", "temperature": 0, "max_tokens": 80}
    assert (await rig.chat("When is high water in Hull?", "org/handy", **asked)).choices[0].message.tool_calls
    assert [model["name"] for model in (await rig.get("/api/ps"))["models"]] == await running() == ["org/handy"]

    async def is_unloaded():
        return not await running()

    assert (await rig.http.post("/api/generate", json={"model": "org/handy", "keep_alive": 0})).status_code == 200
    await until(is_unloaded)
    assert await rig.taken_out() == []
