import asyncio
import inspect
import json
import shlex
from pathlib import Path

import httpx
import openai
from aiohttp.test_utils import TestServer

from lmedge.main import check, serve
from lmedge_lab.standin import Hold
from tests.backends.standins import Vllm
from tests.rig import HARD, until, user


def sdk(server):
    return openai.AsyncOpenAI(base_url=f"{server.url}/v1", api_key="root", max_retries=0)


async def test_serve_then_status_explain_and_traces(lmedge, node):
    ollama = await node("llama3.2:1b", "llama3.1:8b")
    Path("lmedge.yaml").write_text(
        f"nodes: [{{url: '{ollama.url}/v1/', name: '[bold]box'}}]\n"
        "registry: {store_text: true}\nkeys: [{name: ops, key: root, admin: true}]"
    )
    server = await lmedge.start("serve")
    assert all(word in server.banner for word in (ollama.url, "[bold]box", "llama3.1:8b", "OLLAMA_NUM_PARALLEL"))
    async with sdk(server) as client:
        reply = await client.chat.completions.create(model="auto", messages=user(f"{HARD} [/x] \x1b[2J"))

    port = ("--port", server.url.rpartition(":")[2])
    assert "loaded with a window of 4096" in (await lmedge.run("status", *port))[1]
    assert "--key" in (await lmedge.run("status", "--url", server.url))[1]
    code, explained = await lmedge.run("explain", HARD, *port)
    assert (code, explained.splitlines()[0]) == (0, "Chosen: llama3.1:8b on [bold]box")
    assert "below the floor" in explained
    _, as_json = await lmedge.run("explain", "-", "--theta", "1", "--json", *port, stdin=b"What is 2 + 2?")
    assert (json.loads(as_json)["theta"], json.loads(as_json)["features"]["kind"]) == (1, "maths")

    assert reply._request_id in (await lmedge.run("traces", "list"))[1]
    _, shown = await lmedge.run("traces", "show", reply.id)
    assert "llama3.1:8b on [bold]box" in shown
    assert "[/x] \\x1b[2J" in shown
    assert (await lmedge.run("traces", "show", "nope"))[0] == 1


async def test_stopping_finishes_the_answer_under_way_and_keeps_its_trace(lmedge, node):
    ollama = await node("llama3.2:1b")
    server = await lmedge.start("serve", "--node", f"127.0.0.1:{ollama.port}")
    hold = Hold(after_lines=2)
    ollama.script(hold)
    async with sdk(server) as client:
        answer = asyncio.create_task(client.chat.completions.create(model="auto", messages=user("hi")))
        await hold.reached.wait()
        server.process.terminate()
        await until(lambda: "Finishing the requests" in Path("server.log").read_text())
        hold.release()
        assert (await answer).choices[0].finish_reason == "stop"
    assert await server.process.wait() == 0
    assert [trace["outcome"] for trace in json.loads((await lmedge.run("traces", "list", "--json"))[1])] == ["ok"]


async def test_with_no_ollama_it_starts_and_says_what_to_do(lmedge, node):
    ollama = await node()
    await ollama.stop()
    server = await lmedge.start("serve", "--node", ollama.url)
    assert "connection refused" in server.banner
    assert "ollama serve" in server.banner
    code, output = await lmedge.run("serve", "--node", ollama.url, "--port", server.url.rpartition(":")[2])
    assert (code, "choose another --port" in output) == (1, True)
    code, output = await lmedge.run("status", "--url", ollama.url)
    assert (code, "No LMEdge answers" in output) == (1, True)


async def test_check(lmedge, node, redis_server):
    up, down = await node("llama3.2:1b"), await node()
    await down.stop()
    code, output = await lmedge.run("check", "--node", up.url, "--redis", f"127.0.0.1:{redis_server.port}")
    assert (code, "llama3.2:1b" in output, "Redis" in output) == (0, True, True)
    code, output = await lmedge.run("check", "--node", up.url, "--node", down.url)
    assert (code, f"No answer from 127.0.0.1:{down.port}." in output) == (1, True)
    assert not Path("data").exists()
    Path("lmedge.yaml").write_text("routing: {thetta: 1}")
    assert await lmedge.run("check") == (
        2,
        "Error: lmedge.yaml, line 1: unknown key routing.thetta. Did you mean theta?\n",
    )


async def test_check_shows_each_kind_of_server_and_what_is_left_to_describe(lmedge, node, stack):
    port = (await stack.enter_async_context(TestServer(Vllm("Qwen/Qwen3-8B", "house").application()))).port
    code, output = await lmedge.run("check", "--node", f"127.0.0.1:{port}/v1")
    assert (code, "up, vLLM 0.35.0, 0 of 64 slots" in output, "passes over house" in output) == (0, True, True)
    Path("lmedge.yaml").write_text(f"nodes: [{{url: '127.0.0.1:{port}', models: {{huose: {{parameters_b: 7}}}}}}]")
    code, output = await lmedge.run("check")
    assert (code, "has no model 'huose'" in output) == (1, True)

    doubtful = {"url": f"127.0.0.1:{port}", "kind": "llama-swap"}, {"url": f"127.0.0.1:{port}/prefix"}
    Path("lmedge.yaml").write_text(json.dumps({"nodes": doubtful}))
    code, output = await lmedge.run("check")
    assert (code, "answers as vLLM does" in output, "a prefix" in output, "Start Ollama" in output) == (
        1,
        True,
        True,
        False,
    )

    ollama = await node("qwen3:4b")
    for pattern, code, words in (("house", 0, "Did you mean 'qwen3:4b'"), ("*", 1, "only one can be")):
        listed = [ollama.url, {"url": f"127.0.0.1:{port}", "models": {pattern: {"same_as": "qwen:4b"}}}]
        Path("lmedge.yaml").write_text(json.dumps({"nodes": listed}))
        found, output = await lmedge.run("check")
        assert (found, words in output) == (code, True)


async def test_the_demo_is_marked_as_simulated_and_leaves_the_real_registry_alone(lmedge):
    server = await lmedge.start("demo", "--speed", "1000")
    async with sdk(server) as client, httpx.AsyncClient(trust_env=False) as http:
        reply = await client.chat.completions.create(model="auto", messages=user(HARD))
        status = (await http.get(f"{server.url}/lmedge/v1/status")).json()
    assert "SIMULATED" in server.banner
    assert "simulated" in reply.choices[0].message.content
    assert (status["simulated"], len(status["nodes"])) == (True, 4)
    server.process.terminate()
    assert await server.process.wait() == 0
    assert not Path("data").exists()


async def test_the_demo_makes_its_own_traffic(lmedge):
    server = await lmedge.start("demo", "--speed", "1000")
    async with httpx.AsyncClient(trust_env=False) as http:

        async def has_answers():
            recent = (await http.get(f"{server.url}/lmedge/v1/recent")).json()["data"]
            return len({entry["model"] for entry in recent if entry["outcome"] == "ok"}) > 1

        await until(has_answers)
    suggested = next(line for line in server.banner.splitlines() if line.startswith("  lmedge traces"))
    assert "simulated-" in (await lmedge.run(*shlex.split(suggested)[1:]))[1]
    assert f"{server.url}/ui/" in server.banner


async def test_with_json_logs_every_line_is_json(lmedge):
    process = await lmedge.spawn("serve", "--node", "127.0.0.1:1", "--port", "0", "--log-format", "json")
    warning, ready = [json.loads(await process.stdout.readline()) for _ in range(2)]
    assert (warning["level"], ready["level"]) == ("warning", "info")
    async with httpx.AsyncClient(trust_env=False) as http:
        reply = await http.post(f"{ready['message'].split()[-1]}/chat/completions", json={})
    assert json.loads(await process.stdout.readline())["id"] == reply.headers["x-request-id"]


def test_check_takes_the_options_of_serve():
    assert inspect.signature(check).parameters == inspect.signature(serve).parameters
