"""Forgotten labels stay forgotten, though the Stream still holds them."""

import contextlib
import math

import pytest

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.store import TraceStore
from tests.labelling import TAGS, accuracies, answered, forget, give, small_leads, until_accuracies
from tests.rig import running_rig

pytestmark = pytest.mark.usefixtures("steady_clock")


@pytest.fixture
async def replica(node, redis_server, tmp_path):
    ollama = await node(*TAGS)

    def start(folder):
        url = f"redis://127.0.0.1:{redis_server.port}"
        settings = {"redis": url, "data_dir": str(tmp_path / folder), "learning": {"retrain_traces": 0}}
        return running_rig(tmp_path, [ollama], settings)

    return start


async def labels_of(rig):
    return [(t["correct"], t["label_run"]) for t in await rig.traces(limit=200) if t["correct"] is not None]


@pytest.mark.parametrize("folders", ["aa", "ab"])
async def test_a_replay_brings_no_label_back_and_a_new_one_counts(replica, folders):
    async with replica(folders[0]) as a, replica(folders[1]) as b:
        labels = await answered(a)
        before = await accuracies(a.http)
        await give(a, labels, run="first")
        assert {run for _, run in await labels_of(b)} == {"first"}
        await until_accuracies(b.http, small_leads)
        for folder in set(folders):
            await forget(folder)
        for rig in (a, b):
            await until_accuracies(rig.http, lambda now: now == before)
    async with replica(folders[0]) as a, replica(folders[1]) as b:
        for rig in (a, b):
            assert (await labels_of(rig), await accuracies(rig.http)) == ([], before)
        await give(b, labels, run="second")
        await until_accuracies(a.http, small_leads)
    async with replica(folders[0]) as a:
        assert await labels_of(a) == [(correct, "second") for _, correct in reversed(labels)]


async def test_a_new_label_counts_from_a_replica_that_has_not_forgotten(replica):
    async with replica("a") as a, replica("b") as b:
        labels = await answered(a)
        before = await accuracies(a.http)
        await give(a, labels)
        assert len(await labels_of(b)) == 144
        await forget("a")
        await until_accuracies(a.http, lambda now: now == before)
        await give(b, labels)
        await until_accuracies(a.http, small_leads)


async def test_a_label_stays_forgotten_once_its_trace_is_pruned(replica, tmp_path):
    async with replica("a") as a:
        await give(a, [((await a.chat()).id, True)])
    await forget("a")
    with contextlib.closing(TraceStore(tmp_path / "a")) as store:
        store.prune(RegistrySettings(max_age_days=1), math.inf)
        assert store.recent(1) == []
    async with replica("a") as a:
        assert [trace["correct"] for trace in await a.traces()] == [None]
