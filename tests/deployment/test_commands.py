"""The files' own commands, outside a container. Only addresses and folders are replaced."""

import asyncio
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import redis.asyncio

from lmedge_config.schema import Timeouts
from lmedge_lab.benchmarks.processes import free_port
from tests.deployment import files
from tests.programs import program
from tests.redis_servers import any_binary

BIN = Path(sys.executable).parent


@pytest.fixture
def spawn(stack):
    async def end(process):
        if process.returncode is None:
            process.kill()
        await process.wait()

    async def start(command, environment):
        path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
        process = await asyncio.create_subprocess_exec(*command, env=os.environ | environment | path)
        stack.push_async_callback(end, process)
        return process

    return start


async def until_ready(client, server):
    while True:
        assert server.returncode is None
        try:
            if (await client.get("/readyz")).is_success:
                return
        except httpx.ConnectError:
            pass
        await asyncio.sleep(0.1)


def from_compose():
    command = [files.interpolated(word) for word in files.SERVICES["redis"]["command"]]
    return (files.DOCKER / "settings/lmedge.yaml").read_text(), files.environment("lmedge"), command, []


def from_kubernetes():
    secret = {"ADMIN_KEY": "admin0123", "CLIENT_KEY": "client0123", "REDIS_PASSWORD": "redis0123"}
    [store], [proxy] = files.pod("Deployment", "redis")["containers"], files.pod("StatefulSet", "lmedge")["containers"]
    given = {f"$({item['name']})": secret[item["valueFrom"]["secretKeyRef"]["key"]] for item in store["env"]}
    paths = [proxy[probe]["httpGet"]["path"] for probe in ("startupProbe", "livenessProbe", "readinessProbe")]
    paths.append(files.built("with-monitoring")["ServiceMonitor", "lmedge"]["spec"]["endpoints"][0]["path"])
    text = files.built("base")["ConfigMap", "lmedge"]["data"]["lmedge.yaml"]
    return text, secret, [given.get(word, word) for word in store["command"]], paths


@pytest.mark.parametrize("deployment", [from_compose, from_kubernetes])
async def test_the_image_serves_on_redis_and_its_health_check_follows_it(deployment, node, spawn, stack, tmp_path):
    text, secrets, redis_command, open_paths = deployment()
    port, redis_port = free_port(), free_port()
    listening = ["--bind", "127.0.0.1", "--port", str(redis_port)]
    await spawn([any_binary(), *redis_command[1:], *listening], {})
    urls = [(await node("llama3.2:3b")).url for _ in range(2)]
    text = re.sub(r"ollama-\w+:11434", lambda _: urls.pop(), text).replace("redis:6379", f"127.0.0.1:{redis_port}")
    (tmp_path / "lmedge.yaml").write_text(text)
    here = {"LMEDGE_HOST": "127.0.0.1", "LMEDGE_PORT": str(port), "LMEDGE_DATA_DIR": str(tmp_path / "data")}
    environment = files.IMAGE_ENVIRONMENT | secrets | here
    server = await spawn(files.IMAGE_COMMAND, environment)
    client = await stack.enter_async_context(httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", timeout=60))
    await until_ready(client, server)

    assert await (await spawn(files.IMAGE_HEALTH_CHECK, environment)).wait() == 0
    for path in open_paths:
        assert (await client.get(path)).status_code == 200
    chat = {"model": "auto", "messages": [{"role": "user", "content": "Hello"}]}
    assert (await client.post("/v1/chat/completions", json=chat)).status_code == 401
    reply = await client.post("/v1/chat/completions", json=chat, headers={"x-api-key": secrets["ADMIN_KEY"]})
    assert reply.json()["choices"][0]["message"]["content"]
    async with redis.asyncio.Redis(host="127.0.0.1", port=redis_port, password=secrets["REDIS_PASSWORD"]) as store:
        assert await store.keys("*lmedge*")

    server.terminate()
    assert await server.wait() == 0
    assert await (await spawn(files.IMAGE_HEALTH_CHECK, environment)).wait() == 1


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "lmedge.service"
    unit.write_text((files.DOCKER / "systemd/lmedge.service").read_text().replace("/opt/lmedge/bin", str(BIN)))
    checked = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    # An unknown key or a bad value is only a warning.
    assert "lmedge.service" not in checked.stderr
    assert checked.returncode == 0
    service = files.UNIT["Service"]
    assert shlex.split(service["ExecStart"].removeprefix("/opt/lmedge/bin/")) == files.IMAGE_COMMAND
    assert f"LMEDGE_DATA_DIR=/var/lib/{service['StateDirectory']}" in service["Environment"].split()
    assert int(service["TimeoutStopSec"]) >= Timeouts().drain_s + 5
