"""LMEdge against its rivals on three unequal real nodes, from a light load to overload.

A machine's speed drifts. So the chats come in rounds, and in each round every contestant has a turn, in a new order.
Each turn has servers of its own, since llama-server would still have the last contestant's prompts in its cache.
"""

import asyncio
import contextlib
import shutil
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

import aiohttp
import numpy as np
from numpy.typing import NDArray

from lmedge_lab.benchmarks.client import open_session, send_chat
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.real.chats import Chat, converse, make_chats, play
from lmedge_lab.benchmarks.real.contestants import CONTESTANTS, LEARNERS
from lmedge_lab.benchmarks.real.nodes import LARGER_TAG, SHARES, TAG, Kind, RealNode, unequal_nodes
from lmedge_lab.replay.brief import MOST_REQUESTS, Brief
from lmedge_lab.replay.study import study

_SILENCE_S = 900.0
_CHATS_FOR_CAPACITY, _RESAMPLES = 6, 2_000
# Where models are swapped, one chat in this many names the small tag.
_SMALL_EVERY = 3

# warm: the model is loaded, and LMEdge has seen each node's speed. cold: neither, in every round.
# swap: two sizes, of which a node holds one at a time.
Case = Literal["warm", "cold", "swap"]
Times = NDArray[np.float64]  # a row for each chat, and a column for each turn


class Race(NamedTuple):
    models: Path
    kind: Kind
    case: Case
    contestants: Sequence[str]
    loads: Sequence[float]  # as shares of the capacity
    rounds: int  # at each load
    chats: int  # in each round
    seed: int = 0
    capacity: float | None = None  # in requests a second. None has it measured.
    keep: Path | None = None  # a folder for LMEdge's data folders, with their traces


async def run_race(race: Race) -> AsyncIterator[tuple[str, dict[str, float]]]:
    if unknown := set(race.contestants) - CONTESTANTS.keys():
        raise BenchmarkError(f"--only takes {', '.join(CONTESTANTS)}, not {', '.join(unknown)}")
    if race.case != "warm" and race.kind != "ollama":
        raise BenchmarkError(f"--case {race.case} needs Ollama, which loads models on demand")
    async with contextlib.AsyncExitStack() as stack:
        root = Path(stack.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        http = await stack.enter_async_context(open_session(_SILENCE_S))
        capacity = race.capacity or await _capacity(http, race)
        yield "capacity", {"requests a second": capacity}
        for load in race.loads:
            times_s: dict[str, list[list[float]]] = {name: [] for name in race.contestants}
            for number in range(race.rounds):
                chats = _chats(race.chats, load * capacity, f"{race.seed} {load} {number}", race.case)
                for name in np.roll(np.array(race.contestants), -number).tolist():
                    folder = root / (f"{name} {load:g}" + f" {number}" * (race.case == "cold"))
                    times_s[name] += await _turn(http, race, name, folder, chats)
            first, *_ = tables = [np.array(rows) for rows in times_s.values()]
            for name, table in zip(times_s, tables, strict=True):
                yield f"load {load:g}, {name}", figures(table, None if table is first else first)
            if "lmedge" in times_s and race.case != "cold":
                yield f"load {load:g}, simulated means", await asyncio.to_thread(_replayed, root / f"lmedge {load:g}")


def _chats(count: int, requests_s: float, seed: str, case: Case) -> list[Chat]:
    chats = make_chats(count, requests_s, seed)
    return [c._replace(model=TAG) if case == "swap" and i % _SMALL_EVERY == 1 else c for i, c in enumerate(chats)]


@contextlib.asynccontextmanager
async def _new_nodes(race: Race) -> AsyncIterator[list[RealNode]]:
    tags = (TAG, LARGER_TAG) if race.case == "swap" else (TAG,)
    with TemporaryDirectory(prefix="lmedge-benchmark-") as folder:
        async with unequal_nodes(race.models, race.kind, Path(folder), tags) as nodes:
            yield nodes


async def _turn(
    http: aiohttp.ClientSession, race: Race, name: str, folder: Path, chats: Sequence[Chat]
) -> list[list[float]]:
    """A contestant that learns keeps its folder from one round to the next."""
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    async with _new_nodes(race) as nodes:
        if race.case != "cold":
            await asyncio.gather(*(_load(http, node, node.tags[-1]) for node in nodes))
        async with CONTESTANTS[name](nodes, folder) as endpoint:
            if name in LEARNERS and is_new and race.case != "cold":
                await asyncio.gather(*(_show_speed(http, endpoint, node) for node in nodes))
            times_s = await play(http, endpoint, chats)
    if race.keep and name in LEARNERS:
        shutil.copytree(folder / "data", race.keep / folder.name, dirs_exist_ok=True)
    return times_s


async def _capacity(http: aiohttp.ClientSession, race: Race) -> float:
    """The fast node is measured alone, with a chat's turns one after another. The others count by their shares.

    Swapping is left out, since how much of it there is depends on the contestant.
    """
    async with _new_nodes(race) as (fast, *_):
        direct, times_s = Endpoint(fast.name, fast.url, fast.tags[-1]), []
        for chat in _chats(_CHATS_FOR_CAPACITY, 1, "capacity", race.case):
            await _load(http, fast, chat.model or direct.model)
            hurried = chat._replace(think_s=(0.0,) * len(chat.prompts))
            times_s += await converse(http, direct, hurried, time.monotonic())
    return sum(SHARES.values()) / fmean(times_s)


async def _load(http: aiohttp.ClientSession, node: RealNode, tag: str) -> None:
    if node.kind == "ollama":
        body = {"model": tag, "stream": False}
        async with http.post(f"{node.url}/api/generate", json=body, raise_for_status=True) as reply:
            await reply.read()


async def _show_speed(http: aiohttp.ClientSession, lmedge: Endpoint, node: RealNode) -> None:
    """Two short answers from each tag, as a first day of use would give."""
    for tag in node.tags:
        for topic in ("tides", "bees"):
            messages = [{"role": "user", "content": f"Write an essay about {topic}, and their part in nature."}]
            pinned = {"node": node.name, "profiling": True}
            await send_chat(http, lmedge.url, {"model": tag, "messages": messages, "max_tokens": 16, "lmedge": pinned})


def _replayed(folder: Path) -> dict[str, float]:
    """What the simulator makes of LMEdge's traces, to be held against the real runs of the same three contestants."""
    found = study(Brief(str(folder / "data"), requests=MOST_REQUESTS))
    runs = {"lmedge": found.replay, "fast-node": found.single_node, "haproxy-leastconn": found.least_connections}
    return {name: run.times.mean_s for name, run in runs.items() if run}


def figures(times_s: Times, first: Times | None) -> dict[str, float]:
    """With the first contestant's times, also its figures over these, with 95% intervals.

    Whole chats are resampled, the same for both. Neighbours in a queue are not independent, so that is optimistic.
    """
    found = {"mean s": float(times_s.mean()), "p95 s": float(np.percentile(times_s, 95))}
    if first is None:
        return found
    drawn = np.random.default_rng(0).integers(len(times_s), size=(_RESAMPLES, len(times_s)))
    for name, of in (("mean", np.mean), ("p95", lambda values, axis: np.percentile(values, 95, axis=axis))):
        low, high = np.percentile(of(first[drawn], axis=(1, 2)) / of(times_s[drawn], axis=(1, 2)), (2.5, 97.5))
        ratio = of(first, axis=(0, 1)) / of(times_s, axis=(0, 1))
        found |= {f"first's {name} over it": float(ratio), f"{name} from": float(low), f"{name} to": float(high)}
    return found
