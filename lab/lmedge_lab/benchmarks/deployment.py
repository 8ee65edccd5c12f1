"""A scenario made real: its machines as stand-ins on loopback, behind `lmedge serve` in a process of its own."""

import asyncio
import dataclasses
import os
import re
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import aiohttp
import msgspec
from msgspec.structs import replace

from lmedge_config.schema import LearningSettings, Settings
from lmedge_lab.devices import Device
from lmedge_lab.simulation.outcomes import answer_text
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.workload import Workload
from lmedge_lab.standin import Answer, StandIn

_START_S, _STOP_S = 120.0, 10.0

_Result = TypeVar("_Result")


class BenchmarkError(Exception):
    """The run gives no figure that could be trusted."""


class Server(NamedTuple):
    url: str
    process: asyncio.subprocess.Process
    log: Path


def check_loopback(redis: str | None) -> None:
    if redis and not redis.startswith("unix:") and urlsplit(redis).hostname not in ("127.0.0.1", "::1", "localhost"):
        raise BenchmarkError("--redis must be on loopback, since it is put under load")


def faster(device: Device, factor: float) -> Device:
    return dataclasses.replace(
        device,
        decode_gb_s=device.decode_gb_s * factor,
        prefill_rate=device.prefill_rate * factor,
        load_gb_s=device.load_gb_s * factor,
    )


def sped_up(scenario: Scenario, factor: float) -> Scenario:
    machines = (dataclasses.replace(machine, device=faster(machine.device, factor)) for machine in scenario.machines)
    return dataclasses.replace(scenario, machines=tuple(machines))


@asynccontextmanager
async def deployed(
    scenario: Scenario, workload: Workload, learning: LearningSettings, loaded: bool = False
) -> AsyncIterator[str]:
    """Yields the proxy's URL. With `loaded`, every node holds its tags in memory before the proxy starts."""
    questions = [pinned.question for pinned in workload.warm_up]
    questions += [turn.question for conversation in workload.conversations for turn in conversation.turns]
    numbered = {question.text: (number, question) for number, question in enumerate(questions)}

    def respond(tag: str, text: str) -> Answer | None:
        # The proxy's own probes are not in the workload.
        if text not in numbered:
            return None
        number, question = numbered[text]
        return Answer(answer_text(number, question.outcomes[tag].tokens))

    async with AsyncExitStack() as running:
        nodes = []
        for machine in scenario.machines:
            standin = await running.enter_async_context(StandIn(machine.device, machine.tags))
            standin.respond = respond
            nodes.append(replace(machine.settings, url=standin.url))
            if loaded:
                await _load(standin)
        folder = Path(running.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        settings = Settings(
            tuple(nodes), port=0, data_dir=str(folder / "data"), routing=scenario.routing, learning=learning
        )
        yield (await running.enter_async_context(serving(settings, folder))).url


async def side_by_side(
    runs: Sequence[Callable[[asyncio.Barrier], Coroutine[Any, Any, _Result]]], at_once: int
) -> list[_Result]:
    """A run mostly sleeps, but a proxy's start does not, so each waits at the barrier until all have started."""
    results: list[_Result] = []
    for first in range(0, len(runs), at_once):
        batch = runs[first : first + at_once]
        barrier = asyncio.Barrier(len(batch))
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(run(barrier)) for run in batch]
        results += [task.result() for task in tasks]
    return results


async def _load(standin: StandIn) -> None:
    """At no cost in time, since it is no part of what is measured."""
    standin.time_scale = 0
    async with aiohttp.ClientSession(standin.url, raise_for_status=True) as session:
        for installed in standin.library:
            async with session.post("/api/chat", json={"model": installed.tag.name}) as reply:
                await reply.read()
    standin.time_scale = 1


@asynccontextmanager
async def serving(settings: Settings, folder: Path) -> AsyncIterator[Server]:
    (folder / "lmedge.yaml").write_bytes(msgspec.json.encode(settings))
    # These would beat the file, and could point the load at the user's own nodes.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LMEDGE_")}
    log = folder / "serve.log"
    with log.open("ab") as errors:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "lmedge", "serve"),
            cwd=folder,
            env=environment,
            stdout=asyncio.subprocess.PIPE,
            stderr=errors,
        )
    try:
        if not (url := await _announced_url(process)):
            raise BenchmarkError(f"lmedge serve did not start: {log.read_text(errors='replace')}")
        await _until_ready(url)
        yield Server(url, process, log)
    finally:
        await _stop(process)


async def _announced_url(process: asyncio.subprocess.Process) -> str | None:
    assert process.stdout
    try:
        async with asyncio.timeout(_START_S):
            async for line in process.stdout:
                if found := re.search(rb"Base URL: (\S+)/v1", line):
                    return found[1].decode()
    except TimeoutError:
        pass
    return None


async def _until_ready(url: str) -> None:
    """On a busy machine the banner can come before any node has answered."""
    async with aiohttp.ClientSession(url) as session, asyncio.timeout(_START_S):
        while True:
            async with session.get("/readyz") as reply:
                if reply.ok:
                    return
            await asyncio.sleep(0.02)


async def _stop(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        process.terminate()
    try:
        await asyncio.wait_for(process.communicate(), _STOP_S)
    except TimeoutError:
        process.kill()
        await process.wait()
