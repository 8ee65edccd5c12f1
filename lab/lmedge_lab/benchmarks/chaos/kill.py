"""kill -9 under steady load, again and again on one registry."""

import asyncio
import contextlib
import itertools
import random
import sqlite3
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from statistics import median

from lmedge_lab.benchmarks.chaos import checks
from lmedge_lab.benchmarks.chaos.clients import STUCK_S, Clients
from lmedge_lab.benchmarks.chaos.nodes import Host
from lmedge_lab.benchmarks.chaos.stage import Stage, staged
from lmedge_lab.benchmarks.chaos.visits import Visit
from lmedge_lab.benchmarks.deployment import BenchmarkError, Server, serving
from lmedge_proxy.registry.store import FILE_NAME, RegistryError

_CLIENTS, _WARM_UP_ANSWERS = 8, 20
# Longer than the gap that is allowed, or a registry that kept nothing would pass.
_LOAD_S = (1.5, 2.5)
_FIRST_TRACE_S = 60.0


async def run_kill(rounds: int, seed: int, most_gap_s: float = 1.0) -> checks.Findings:
    source, numbers, findings = random.Random(seed), itertools.count(), checks.Findings()
    gaps_s: list[float] = []
    damage: list[str] = []
    kept: set[str] = set()
    answers = lost = 0
    async with staged([Host(f"node{i}", 2) for i in range(2)]) as stage:
        for _ in range(rounds):
            async with serving(stage.settings, stage.folder) as server:
                ages_s = await _load_and_kill(server, numbers, source.uniform(*_LOAD_S), stage)
            try:
                before, kept = kept, {trace.id for trace in stage.traces()}
            except RegistryError as error:
                damage.append(str(error))
                break
            damage += integrity_faults(Path(stage.settings.data_dir) / FILE_NAME)
            damage += [f"{request_id}, of an earlier round, has gone" for request_id in before - kept]
            gaps_s.append(gap_s(ages_s, kept))
            answers, lost = answers + len(ages_s), lost + len(ages_s.keys() - kept)
        log = server.log.read_text(errors="replace")
    if gaps_s:
        findings.figures = [
            f"{len(gaps_s)} kills, {answers} answers, {lost} of them without a trace",
            f"Age of the oldest answer lost: median {median(gaps_s):.3f} s, at most {max(gaps_s):.3f} s",
        ]
    findings.check("the registry opens and is whole", damage)
    findings.check("it keeps traces", [] if kept else ["it has none"])
    findings.check(f"it lacks at most {most_gap_s:g} s", [f"{gap:.3f} s" for gap in gaps_s if gap > most_gap_s])
    findings.check("no traceback in the log", checks.log_faults(log))
    return findings


def gap_s(ages_s: Mapping[str, float], kept: Collection[str]) -> float:
    return max((age_s for request_id, age_s in ages_s.items() if request_id not in kept), default=0.0)


def integrity_faults(path: Path) -> list[str]:
    try:
        with contextlib.closing(sqlite3.connect(path)) as database:
            return [line for (line,) in database.execute("PRAGMA integrity_check") if line != "ok"]
    except sqlite3.Error as error:
        return [str(error)]


async def _load_and_kill(server: Server, numbers: Iterator[int], load_s: float, stage: Stage) -> dict[str, float]:
    """Returns how long before the kill each answer arrived, by request id."""
    answered_at: dict[str, float] = {}
    warm, killed_at = asyncio.Event(), None

    async def client() -> None:
        while killed_at is None:
            number = next(numbers)
            ending = await clients.stay(Visit(number, stream=number % 2 == 0))
            if ending.kind == "answer" and ending.request_id:
                answered_at[ending.request_id] = time.monotonic()
            elif killed_at is None:
                raise BenchmarkError(f"A request failed before the kill: {ending.detail}")
            if len(answered_at) >= _WARM_UP_ANSWERS:
                warm.set()

    async with contextlib.aclosing(Clients(server.url)) as clients, asyncio.TaskGroup() as group:
        for _ in range(_CLIENTS):
            group.create_task(client())
        await asyncio.wait_for(warm.wait(), STUCK_S)
        await _until_a_trace_is_kept(stage)
        await asyncio.sleep(load_s)
        server.process.kill()
        killed_at = time.monotonic()
        await server.process.wait()
    return {request_id: max(killed_at - at, 0) for request_id, at in answered_at.items()}


async def _until_a_trace_is_kept(stage: Stage) -> None:
    """A slow machine may need longer than the load lasts. A registry that keeps none is reported after the kill."""
    give_up_at = time.monotonic() + _FIRST_TRACE_S
    while time.monotonic() < give_up_at and not await asyncio.to_thread(stage.traces):
        await asyncio.sleep(0.1)
