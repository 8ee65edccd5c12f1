"""LMEdge and its rivals, each in front of the same real nodes.

An endpoint's model is what a chat asks for if it names none: `auto` where there is a choice, or else the largest tag.
"""

import asyncio
import contextlib
import shutil
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from pathlib import Path

import aiohttp

from lmedge_config.schema import Routing, Settings
from lmedge_lab.benchmarks.deployment import BenchmarkError, serving
from lmedge_lab.benchmarks.overhead import rivals
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.overhead.rivals import Started
from lmedge_lab.benchmarks.processes import free_port, running
from lmedge_lab.benchmarks.real.nodes import RealNode

_JOIN_S = 60.0


@contextlib.asynccontextmanager
async def _lmedge(routing: Routing, nodes: Sequence[RealNode], folder: Path) -> AsyncIterator[Endpoint]:
    settings = Settings(tuple(node.settings for node in nodes), port=0, data_dir=str(folder / "data"), routing=routing)
    async with serving(settings, folder) as server:
        yield Endpoint(routing.policy, server.url, "auto" if len(nodes[0].tags) > 1 else nodes[0].tags[0])


def _fast_node(nodes: Sequence[RealNode], _: Path) -> Started:
    return contextlib.nullcontext(Endpoint("the fast node", nodes[0].url, nodes[0].tags[-1]))


def _haproxy(balance: str, nodes: Sequence[RealNode], folder: Path) -> Started:
    """It has one queue, gives a node one request at a time, and is told the nodes in order of speed.

    It closes each connection after its reply, since llama-server drops one that it has offered to keep.
    """
    port, file = free_port(), folder / "haproxy.cfg"
    lines = [
        *("defaults", "mode http", "option httpclose"),
        *(f"timeout {wait} 900s" for wait in ("connect", "client", "server", "queue")),
        *("listen nodes", f"bind 127.0.0.1:{port}", f"balance {balance}"),
        *(f"server {node.name} {node.url.removeprefix('http://')} maxconn 1" for node in nodes),
    ]
    file.write_text("\n".join(lines) + "\n")
    endpoint = Endpoint("HAProxy", f"http://127.0.0.1:{port}", nodes[0].tags[-1])
    return rivals.started(folder, endpoint, (_program("haproxy"), "-f", str(file)))


def _litellm(nodes: Sequence[RealNode], folder: Path) -> Started:
    provider = "ollama_chat" if nodes[0].kind == "ollama" else "hosted_vllm"
    urls = [node.url + ("" if node.kind == "ollama" else "/v1") for node in nodes]
    return rivals.litellm_for(
        folder, _program("litellm"), provider, nodes[0].tags, urls, {"routing_strategy": "least-busy"}
    )


@contextlib.asynccontextmanager
async def _herd(nodes: Sequence[RealNode], folder: Path) -> AsyncIterator[Endpoint]:
    """ollama-herd, with an agent for each node. It pulls nothing, and sends no prompts or reports of its own."""
    if nodes[0].kind != "ollama":
        raise BenchmarkError("ollama-herd serves only Ollama")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise BenchmarkError("ollama-herd opens the nodes to the network. Run the race where only loopback exists")
    port, quiet = free_port(), ("AUTO_PULL", "FLEET_INTELLIGENCE", "TELEMETRY", "NODE_TELEMETRY")
    variables = {f"FLEET_{name}": "false" for name in quiet}
    router = Endpoint("ollama-herd", f"http://127.0.0.1:{port}", nodes[0].tags[-1])
    async with contextlib.AsyncExitStack() as stack:
        command = [_program("herd"), "--host", "127.0.0.1", "--port", str(port)]
        await stack.enter_async_context(rivals.started(folder, router, command, variables))
        for node in nodes:
            command = [_program("herd-node"), "--node-id", node.name, "--ollama-host", node.url]
            await stack.enter_async_context(
                running([*command, "--router-url", router.url], folder / f"{node.name}.log", variables)
            )
        async with aiohttp.ClientSession(router.url) as session, asyncio.timeout(_JOIN_S):
            while len((await (await session.get("/fleet/status")).json())["nodes"]) < len(nodes):
                await asyncio.sleep(0.1)
        yield router


def _program(name: str) -> str:
    if found := shutil.which(name):
        return found
    raise BenchmarkError(f"{name} is not on PATH. Install it, or leave it out with --only")


CONTESTANTS: dict[str, Callable[[Sequence[RealNode], Path], Started]] = {
    "lmedge": partial(_lmedge, Routing()),
    "paper": partial(_lmedge, Routing(policy="paper", epochs="events")),
    "fast-node": _fast_node,
    "haproxy-first": partial(_haproxy, "first"),
    "haproxy-leastconn": partial(_haproxy, "leastconn"),
    "litellm": _litellm,
    "herd": _herd,
}
USUAL = [name for name in CONTESTANTS if name != "herd"]
LEARNERS = ("lmedge", "paper")
