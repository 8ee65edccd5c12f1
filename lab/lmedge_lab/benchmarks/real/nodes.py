"""Real servers on loopback. A node is slowed by stopping and continuing the process that runs its model."""

import contextlib
import json
import os
import shutil
import signal
import threading
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from lmedge_config.schema import NodeSettings
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.processes import free_port, running, until_ready

TAG, LARGER_TAG, _FILE = "smollm2:135m", "smollm2:360m", "SmolLM2-135M-Instruct-Q8_0.gguf"
# The share of a core that each node gets. The two slow ones take turns on one core.
SHARES = {"fast": 1.0, "middling": 0.5, "slow": 0.15}
_CYCLE_S = 0.04

Kind = Literal["ollama", "llama-server"]


class RealNode(NamedTuple):
    name: str
    url: str
    kind: Kind
    pid: int
    tags: tuple[str, ...]  # the smallest first

    @property
    def settings(self) -> NodeSettings:
        return NodeSettings(self.url, self.name)


def _manifest(models: Path, tag: str) -> Path:
    name, _, version = tag.partition(":")
    return models / "manifests/registry.ollama.ai/library" / name / (version or "latest")


def link_weights(models: Path, tag: str, path: Path) -> Path:
    """Gives the file of one of Ollama's tags a name."""
    manifest = json.loads(_manifest(models, tag).read_text())
    [digest] = (layer["digest"] for layer in manifest["layers"] if layer["mediaType"].endswith(".model"))
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.is_symlink():
        path.symlink_to(models / "blobs" / digest.replace(":", "-"))
    return path


@contextlib.asynccontextmanager
async def unequal_nodes(
    models: Path, kind: Kind, folder: Path, tags: Sequence[str] = (TAG,)
) -> AsyncIterator[list[RealNode]]:
    """The fastest comes first. `models` is a folder of Ollama's that has the tags, and is left as it is.

    A node holds one model at a time.
    """
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        raise BenchmarkError("this needs two cores")
    async with contextlib.AsyncExitStack() as stack:
        nodes = [
            await stack.enter_async_context(_started(name, kind, models, folder / name, cores[share < 1], tags))
            for name, share in SHARES.items()
        ]
        with _slowed([node for node in nodes if SHARES[node.name] < 1]):
            yield nodes


@contextlib.asynccontextmanager
async def _started(
    name: str, kind: Kind, models: Path, folder: Path, core: int, tags: Sequence[str]
) -> AsyncIterator[RealNode]:
    if not (program := shutil.which(kind)):
        raise BenchmarkError(f"{kind} is not on PATH")
    if lacking := [tag for tag in tags if not _manifest(models, tag).exists()]:
        raise BenchmarkError(f"{models} is not a folder of Ollama's with {lacking[0]}")
    folder.mkdir(parents=True)
    port, log = free_port(), folder / "server.log"
    if kind == "ollama":
        for tag in tags:
            (copy := _manifest(folder / "models", tag)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(_manifest(models, tag), copy)
        shutil.copytree(models.absolute() / "blobs", folder / "models/blobs", copy_function=os.symlink)
        own = {"OLLAMA_HOST": f"127.0.0.1:{port}", "OLLAMA_MODELS": str(folder / "models"), "OLLAMA_NO_CLOUD": "1"}
        arguments, variables, path = ["serve"], own | {"OLLAMA_MAX_LOADED_MODELS": "1"}, "/api/tags"
    else:
        file = link_weights(models.absolute(), TAG, folder / _FILE)
        arguments = ["-m", str(file), "--alias", TAG, "--port", str(port), "--offline", "--chat-template", "chatml"]
        arguments, path = [*arguments, "--threads", "1", "--parallel", "1", "--ctx-size", "4096"], "/health"
        variables = {}
    async with running(["taskset", "-c", str(core), program, *arguments], log, variables) as process:
        await until_ready(kind, process, (url := f"http://127.0.0.1:{port}") + path, log)
        yield RealNode(name, url, kind, process.pid, tuple(tags))


@contextlib.contextmanager
def _slowed(nodes: Sequence[RealNode]) -> Iterator[None]:
    ended = threading.Event()

    def send(pids: Sequence[int], number: int) -> None:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def take_turns() -> None:
        while not ended.is_set():
            began = time.monotonic()
            for node in nodes:
                send(pids := _runners(node), signal.SIGCONT)
                time.sleep(SHARES[node.name] * _CYCLE_S)
                send(pids, signal.SIGSTOP)
            time.sleep(max(began + _CYCLE_S - time.monotonic(), 0))

    (thread := threading.Thread(target=take_turns)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _runners(node: RealNode) -> list[int]:
    """Ollama runs each model in a child. llama-server runs its own."""
    if node.kind != "ollama":
        return [node.pid]
    pids: list[int] = []
    for children in Path(f"/proc/{node.pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            pids += map(int, children.read_text().split())
    return pids
