"""The registry is damaged, locked or out of room, and serving goes on."""

import asyncio
import contextlib
import logging
import sqlite3

import pytest

from lmedge_config.schema import RegistrySettings
from lmedge_predictors.request import Message
from lmedge_proxy.registry import recorder as recording
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import FILE_NAME, VERSION, RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace
from tests.rig import until


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(recording, "_RETRY_S", 0.02)
    monkeypatch.setattr(recording, "_USUAL_LOCK_S", 0.02)


@pytest.fixture
def path(tmp_path):
    """A sound registry of 300 traces."""
    with contextlib.closing(TraceStore(tmp_path / "data")) as store:
        store.add([Trace(f"old{i}", 0.0, "openai") for i in range(300)])
    return store.path


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute(statement)


def overwrite(path, at):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(b"\xff" * 4_096)


def move_away(path):
    for each in list(path.parent.glob(f"{FILE_NAME}*")):
        each.rename(each.with_name(f"old-{each.name}"))
    return path.with_name(f"old-{FILE_NAME}")


async def ids(recorder):
    with contextlib.suppress(RegistryError):
        return await recorder.read(lambda store: [t["id"] for t in store.recent(999) if t["id"][:3] != "old"])


DAMAGE = {
    "garbage": lambda path: path.write_bytes(b"a shopping list, " * 999),
    "one byte": lambda path: path.write_bytes(b"S"),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:20_000]),
    "a bad page": lambda path: overwrite(path, 20 * 4_096),
    "foreign": lambda path: execute(path, "PRAGMA application_id = 7"),
    "newer": lambda path: execute(path, f"PRAGMA user_version = {VERSION + 1}"),
}


@pytest.mark.parametrize(
    ("damage", "when"), [*((name, "before") for name in DAMAGE), *((name, "in use") for name in list(DAMAGE)[:4])]
)
async def test_a_bad_file_is_never_changed_and_traces_wait_for_a_new_one(path, damage, when):
    recorder = Recorder(path.parent, RegistrySettings())
    if when == "in use":
        recorder.record(Trace("in the log", 0.0, "openai"))
        assert await ids(recorder) == ["in the log"]
    DAMAGE[damage](path)
    before = path.read_bytes()
    recorder.record(Trace("waits", 0.0, "openai"))
    assert await ids(recorder) is None
    assert "ove it away" in recorder.fault
    moved = move_away(path)
    assert await until(lambda: ids(recorder)) == ["waits"]
    await recorder.aclose()
    assert (recorder.fault, moved.read_bytes() == before) == (None, True)


async def test_closing_writes_nothing_to_a_file_that_was_damaged_unnoticed(path):
    recorder = Recorder(path.parent, RegistrySettings())
    recorder.record(Trace("in the log", 0.0, "openai"))
    await ids(recorder)
    overwrite(path, 0)
    before = path.read_bytes()
    await recorder.aclose()
    assert path.read_bytes() == before


@pytest.mark.parametrize("trouble", ["garbage", "locked", "no folder"])
async def test_a_server_starts_without_its_registry_and_takes_it_up_later(node, proxy, path, trouble, caplog):
    if trouble == "garbage":
        DAMAGE["garbage"](path)
        mend = lambda: move_away(path)  # noqa: E731
    elif trouble == "locked":
        other = sqlite3.connect(path, isolation_level=None)
        other.execute("BEGIN EXCLUSIVE")
        mend = other.close
    else:
        path.parent.rename(path.parent.with_name("elsewhere"))
        path.parent.write_text("a file where the folder should be")
        mend = path.parent.unlink
    rig = await proxy(await node("llama3.2:3b"))
    reply = await rig.chat()
    await rig.until_status(lambda status: str(path) in "".join(status["faults"]))
    metrics = (await rig.http.get("/metrics")).text
    assert ("lmedge_registry_up 0.0" in metrics, "lmedge_traces_pending 1.0" in metrics) == (True, True)
    mend()
    await rig.until_status(faults=[])
    assert (await rig.traces())[0]["id"] == reply._request_id
    assert [r.name for r in caplog.records if r.levelno >= logging.WARNING] == [recording.__name__]


@pytest.mark.parametrize(("limit", "value"), [("_MAX_PENDING", 3), ("_MAX_PENDING_BYTES", 30_000)])
async def test_a_full_disk_keeps_a_bounded_number_waiting(path, monkeypatch, limit, value):
    monkeypatch.setattr(recording, limit, value)
    recorder = Recorder(path.parent, RegistrySettings())
    await recorder.read(lambda store: store._db.execute("PRAGMA max_page_count = 1").fetchall())
    for i in range(5):
        recorder.record(Trace(str(i), 0.0, "openai", notes=["x" * 10_000]))
        if i == 0:
            assert await ids(recorder) == []
            assert "disk is full" in recorder.fault
    assert (recorder.pending, recorder.dropped) == (3, 2)
    assert await until(lambda: ids(recorder)) == ["2", "1", "0"]
    await recorder.aclose()


async def test_a_trace_that_cannot_be_encoded_costs_no_other(path):
    recorder = Recorder(path.parent, RegistrySettings())
    writing = asyncio.create_task(recorder.run())
    recorder.record(Trace("first", 0.0, "openai"))
    recorder.record(Trace("bad text", 0.0, "openai", prompt=(Message("user", "\ud800"),)))
    recorder.record(Trace("bad note", 0.0, "openai", notes=["\ud800"]))
    recorder.record(Trace("bad time", float("nan"), "openai"))
    recorder.record(Trace("last", 0.0, "openai"))
    await until(lambda: not recorder.pending)
    assert (await ids(recorder), recorder.dropped, recorder.fault) == (["last", "bad text", "first"], 2, None)
    assert writing.cancel()
    await recorder.aclose()
