"""LMEdge against its rivals on three unequal real nodes, from a light load to overload."""

import contextlib
import shutil
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import aiohttp
import numpy as np
from numpy.typing import NDArray

from lmedge_lab.benchmarks.client import open_session
from lmedge_lab.benchmarks.deployment import BenchmarkError
from lmedge_lab.benchmarks.overhead.client import Endpoint
from lmedge_lab.benchmarks.real.chats import converse, make_chats, play
from lmedge_lab.benchmarks.real.contestants import CONTESTANTS, warm_up
from lmedge_lab.benchmarks.real.nodes import SHARES, TAG, Kind, RealNode, unequal_nodes

_SILENCE_S = 900.0
_CHATS_FOR_CAPACITY, _RESAMPLES = 6, 2_000

Times = NDArray[np.float64]  # a row for each chat, and a column for each turn


class Race(NamedTuple):
    models: Path
    kind: Kind
    contestants: Sequence[str]
    loads: Sequence[float]  # as shares of the capacity
    chats: int  # at each load
    seed: int
    cold: bool  # no model is loaded at the start, and LMEdge knows nothing of the nodes
    capacity: float | None  # in requests a second. None has it measured.
    keep: Path | None  # a folder for LMEdge's data folders, with their traces


async def run_race(race: Race) -> AsyncIterator[tuple[str, dict[str, float]]]:
    if unknown := set(race.contestants) - CONTESTANTS.keys():
        raise BenchmarkError(f"--only takes {', '.join(CONTESTANTS)}, not {', '.join(unknown)}")
    if race.cold and race.kind != "ollama":
        raise BenchmarkError("only Ollama can start with no model loaded")
    async with contextlib.AsyncExitStack() as stack:
        root = Path(stack.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        nodes = await stack.enter_async_context(unequal_nodes(race.models, race.kind, root))
        http = await stack.enter_async_context(open_session(_SILENCE_S))
        capacity = race.capacity or await _capacity(http, nodes[0])
        yield "capacity", {"requests a second": capacity}
        for load in race.loads:
            chats, first = make_chats(race.chats, load * capacity, f"{race.seed} {load}"), None
            for name in race.contestants:
                (folder := root / f"{name} {load:g}").mkdir()
                async with CONTESTANTS[name](http, nodes, folder) as endpoint:
                    for node in nodes:
                        await _prepare(http, node, endpoint if name in ("lmedge", "paper") else None, race.cold)
                    times_s = np.array(await play(http, endpoint, chats))
                if race.keep and (folder / "data").exists():
                    shutil.copytree(folder / "data", race.keep / folder.name, dirs_exist_ok=True)
                yield f"load {load:g}, {name}", figures(times_s, first)
                first = times_s if first is None else first


async def _capacity(http: aiohttp.ClientSession, fast: RealNode) -> float:
    """The fast node is measured alone, with a chat's turns one after another. The others count by their shares."""
    await warm_up(http, direct := Endpoint(fast.name, fast.url, TAG), fast)
    chats = (
        chat._replace(think_s=(0.0,) * len(chat.prompts)) for chat in make_chats(_CHATS_FOR_CAPACITY, 1, "capacity")
    )
    times_s = [fmean(await converse(http, direct, chat, time.monotonic())) for chat in chats]
    return sum(SHARES.values()) / fmean(times_s)


async def _prepare(http: aiohttp.ClientSession, node: RealNode, lmedge: Endpoint | None, cold: bool) -> None:
    if cold:
        async with http.post(f"{node.url}/api/generate", json={"model": TAG, "keep_alive": 0}, raise_for_status=True):
            return
    await warm_up(http, lmedge or Endpoint(node.name, node.url, TAG), node)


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
