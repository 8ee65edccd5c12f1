"""LMEdge and its rivals, each in front of the same real nodes."""

import contextlib
import shutil
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from pathlib import Path

import aiohttp

from lmedge_config.schema import Routing, Settings
from lmedge_lab.benchmarks.client import send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError, serving
from lmedge_lab.benchmarks.overhead import rivals
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.overhead.rivals import Started
from lmedge_lab.benchmarks.processes import free_port
from lmedge_lab.benchmarks.real.nodes import TAG, RealNode

Start = Callable[[aiohttp.ClientSession, Sequence[RealNode], Path], Started]


@contextlib.asynccontextmanager
async def _lmedge(
    routing: Routing, _: aiohttp.ClientSession, nodes: Sequence[RealNode], folder: Path
) -> AsyncIterator[Endpoint]:
    settings = Settings(tuple(node.settings for node in nodes), port=0, data_dir=str(folder / "data"), routing=routing)
    async with serving(settings, folder) as server:
        yield Endpoint(routing.policy, server.url, TAG)


def _fast_node(_: aiohttp.ClientSession, nodes: Sequence[RealNode], __: Path) -> Started:
    return contextlib.nullcontext(Endpoint("the fast node", nodes[0].url, TAG))


def _haproxy(balance: str, http: aiohttp.ClientSession, nodes: Sequence[RealNode], folder: Path) -> Started:
    """It has one queue, gives a node one request at a time, and is told the nodes in order of speed.

    It closes each connection after its reply, since llama-server drops one that it has offered to keep.
    """
    port, file = free_port(), folder / "haproxy.cfg"
    lines = [
        *(
            "defaults",
            "mode http",
            "option httpclose",
            "timeout connect 5s",
            "timeout client 900s",
            "timeout server 900s",
            "timeout queue 900s",
        ),
        *("listen nodes", f"bind 127.0.0.1:{port}", f"balance {balance}"),
        *(f"server {node.name} {node.url.removeprefix('http://')} maxconn 1" for node in nodes),
    ]
    file.write_text("\n".join(lines) + "\n")
    return rivals.started(
        http, folder, Endpoint("HAProxy", f"http://127.0.0.1:{port}", TAG), (_program("haproxy"), "-f", str(file))
    )


def _litellm(http: aiohttp.ClientSession, nodes: Sequence[RealNode], folder: Path) -> Started:
    provider = "ollama_chat" if nodes[0].kind == "ollama" else "hosted_vllm"
    urls = [node.url + ("" if node.kind == "ollama" else "/v1") for node in nodes]
    return rivals.litellm_for(
        http, folder, _program("litellm"), provider, TAG, urls, {"routing_strategy": "least-busy"}
    )


def _program(name: str) -> str:
    if found := shutil.which(name):
        return found
    raise BenchmarkError(f"{name} is not on PATH. Install it, or leave it out with --only")


CONTESTANTS: dict[str, Start] = {
    "lmedge": partial(_lmedge, Routing()),
    "paper": partial(_lmedge, Routing(policy="paper", epochs="events")),
    "fast-node": _fast_node,
    "haproxy-first": partial(_haproxy, "first"),
    "haproxy-leastconn": partial(_haproxy, "leastconn"),
    "litellm": _litellm,
}


async def warm_up(http: aiohttp.ClientSession, endpoint: Endpoint, node: RealNode) -> None:
    """Loads the node's model. Through LMEdge, it also shows it the node's speed, as a first day of use would."""
    for topic in ("tides", "bees"):
        messages = [
            {"role": "user", "content": f"Write an essay about {topic}, and the part that they play in nature."}
        ]
        body = {"model": TAG, "messages": messages, "max_tokens": 16, "lmedge": {"node": node.name, "profiling": True}}
        await send_chat(http, endpoint.url, body)
