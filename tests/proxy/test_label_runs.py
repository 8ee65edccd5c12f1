"""A label remembers the run that gave it."""

import asyncio
import contextlib
import csv
import json
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from lmedge_config.schema import RegistrySettings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import Message
from lmedge_proxy import messages
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.learning.observations import decode
from lmedge_proxy.registry.exchange.exporting import stored_traces, write_csv
from lmedge_proxy.registry.exchange.importing import import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.forgotten import FILE_NAME, ForgottenLabels
from lmedge_proxy.registry.runs import new_import_run, runs_called, stored_labels
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Trace
from tests.labelling import TAGS, accuracies, answered, give, small_leads, until_accuracies
from tests.rig import until

TRACE = Trace("req_1", 1e9, "chat", model="m", outcome="ok")


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(TraceStore(tmp_path / "data")) as opened:
        yield opened


def runs(store):
    return [label.run for label in stored_labels(store)]


@pytest.mark.parametrize("run", ["profile-20250101-120000", '{"a": [1]}', "null", "7", "x'); --", "é" * 100])
async def test_a_run_stays_text_and_reaches_the_predictor(rig, store, monkeypatch, run):
    reply, taught = await rig.chat(), []
    await rig.traces()
    monkeypatch.setattr(Predictor, "observe", lambda _, rows, only=None: taught.extend(rows))
    given = await rig.http.post("/lmedge/v1/feedback", json={"id": reply.id, "correct": True, "run": run})
    assert given.json() == {"id": reply._request_id, "correct": True, "run": run}
    assert (await rig.traces())[0]["label_run"] == run
    assert [row.label_run for row in (*taught, *decode(store.scan(), {}))] == [run, run]


async def test_a_run_that_is_no_name_is_refused(rig):
    reply = await rig.chat()
    for run in ("", "x" * 101, "a\nb", "\x00", "\x1b[2J", 7):
        refusal = await rig.http.post("/lmedge/v1/feedback", json={"id": reply.id, "correct": True, "run": run})
        assert (refusal.status_code, "run" in refusal.json()["error"]["message"]) == (400, True)
    assert (await rig.traces())[0]["correct"] is None


def test_the_same_label_passes_to_the_last_run_and_is_no_news(store):
    store.add([TRACE])
    store.label(TRACE.id, True, "one")
    last_seq = store.last_seq()
    store.label(TRACE.id, True, "two")
    assert (runs(store), store.last_seq()) == (["two"], last_seq)


def test_a_replica_that_restores_a_traces_text_keeps_its_run(tmp_path):
    with contextlib.closing(TraceStore(tmp_path, writer=-5)) as store:
        store.add([TRACE])
        store.label(TRACE.id, True, "[1]")
        store.add([with_text := replace(TRACE, prompt=(Message("user", "Why?"),))])
        assert list(stored_traces(store)) == [replace(with_text, correct=True, label_run="[1]")]


def test_labels_without_a_run_are_grouped_by_their_writer(tmp_path):
    for writer, source in ((1, "import"), (2, "import"), (-2, "profile"), (3, "live")):
        with contextlib.closing(TraceStore(tmp_path, writer=writer)) as store:
            store.add([replace(TRACE, id=str(writer), source=source, correct=True)])
            found = runs(store)
    assert found == ["import-00000001", "import-00000002", "profile-fffffffe", "feedback"]


def test_an_export_keeps_its_runs_unless_a_label_is_edited(store):
    had = {"kept": "one", "edited": "one", "none": None}
    with Path("all.csv").open("wb") as file:
        write_csv([replace(TRACE, id=id_, correct=True, label_run=run) for id_, run in had.items()], file)
    with Path("all.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    rows[2][rows[0].index("correct")] = "0"
    with Path("all.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    tally = import_rows(store, TraceFile(Path("all.csv")), lambda _: None, "new")
    assert (runs(store), tally.labels_of_run, tally.labels_of_other_runs) == (["one", "new", "feedback"], 1, 2)


@pytest.mark.parametrize("name", ["a b;$(c).csv", "\udcff.csv", "é" * 200])
def test_an_imports_name_is_unique_and_found_by_its_file(store, name):
    first = new_import_run(store, Path(name), 1e9)
    store.add([replace(TRACE, correct=True, label_run=first)])
    second = new_import_run(store, Path(name), 1e9)
    assert (first < second, len(first) <= 100, set(first) & set(" ;$(")) == (True, True, set())
    assert runs_called(name, {first, second, "feedback"}) == [first, second]


def test_a_label_from_a_replica_that_knows_no_runs_is_read():
    old = {"type": "labelled", "trace": {"id": "req_1", "created": 1, "dialect": "chat"}, "correct": True}
    assert msgspec.json.decode(json.dumps(old), type=messages.ReplicaMessage).run is None


@pytest.mark.parametrize("saved", ["{", '{"format": 2}'])
def test_a_record_of_forgetting_that_cannot_be_read_is_logged_and_written_anew(tmp_path, caplog, saved):
    (tmp_path / FILE_NAME).write_text(saved)
    with ForgottenLabels(tmp_path).adding(["req_1"], 5):
        assert "is not used" in caplog.text
    assert ForgottenLabels(tmp_path).when("req_1") == 5


async def test_a_server_follows_though_the_traces_are_gone_before_it_looks(node, proxy, store):
    rig = await proxy(await node(*TAGS), learning={"retrain_traces": 0})
    labels = await answered(rig)
    before = await accuracies(rig.http)
    await give(rig, labels)
    assert small_leads(await accuracies(rig.http))
    with ForgottenLabels(store.path.parent).adding([], 0):
        store.prune(RegistrySettings(max_age_days=1), 1e10)
    await until_accuracies(rig.http, lambda now: now == before)


async def test_a_label_given_while_all_are_read_again_is_not_lost(node, proxy, monkeypatch):
    rig = await proxy(await node(*TAGS))
    first, second = await rig.chat("One?"), await rig.chat("Two?")
    reading, go_on, decoded, taught = asyncio.Event(), asyncio.Event(), Learner._decoded, []

    async def held(self, stored):
        if stored:
            reading.set()
            await go_on.wait()
        return await decoded(self, stored)

    monkeypatch.setattr(Learner, "_decoded", held)
    monkeypatch.setattr(Predictor, "forget_labels", lambda _: taught.clear())
    monkeypatch.setattr(Predictor, "observe", lambda _, rows, only=None: taught.extend(r.label_run for r in rows))
    await give(rig, [(first.id, True), (first.id, False)], run="corrected")
    await reading.wait()
    await give(rig, [(second.id, True)], run="meanwhile")
    go_on.set()
    await until(lambda: "" in taught)
    assert sorted(filter(None, taught)) == ["corrected", "meanwhile"]
