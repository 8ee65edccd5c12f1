"""Reading a registry that cannot be written to, in the first release's format and in today's."""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from lmedge_predictors.request import Message
from lmedge_proxy.registry.exchange.exporting import stored_traces
from lmedge_proxy.registry.store import FILE_NAME, VERSION, RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace
from tests.programs import program
from tests.stored.test_first_formats import folder  # noqa: F401

LONG = Trace("long", 1.0, "openai", prompt=(Message("user", "tide " * 1_000),))
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses prlimit and setpriv")


@pytest.fixture
def data(folder):  # noqa: F811
    return folder / "data"


def version(data):
    with contextlib.closing(sqlite3.connect(data / FILE_NAME)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def contents(data):
    return {path.name: path.read_bytes() for path in data.glob(f"{FILE_NAME}*")}


def crashed(data):
    """A copy as a crash leaves it, with the migration and the last trace only in the log. It has no -shm file."""
    copy = data.with_name("crashed")
    with contextlib.closing(TraceStore(data)) as store:
        store.add([LONG])
        shutil.copytree(data, copy, ignore=shutil.ignore_patterns("*-shm"))
    return copy


def made_read_only(data):
    for path in (*data.glob(f"{FILE_NAME}*"), data):
        path.chmod(0o555)
    # Root writes whatever the permissions, unless it gives up the capability to.
    return (program("setpriv"), "--bounding-set=-dac_override") if os.geteuid() == 0 else ()


def made_full(_):
    """No file may grow by a byte."""
    return program("prlimit"), "--fsize=0"


def test_reading_leaves_an_older_registry_as_it_is_and_writing_migrates_it_whole(data):
    before = contents(data)
    with contextlib.closing(TraceStore(data, read_only=True)) as store:
        old = list(stored_traces(store))
        with pytest.raises(RegistryError, match="readonly"):
            store.add([LONG])
    assert (contents(data) == before, version(data), any(trace.prompt for trace in old)) == (True, 1, True)
    with contextlib.closing(TraceStore(data)) as store:
        store.add([LONG])
        assert (list(stored_traces(store)), version(data)) == ([*old, LONG], VERSION)


@linux_only
@pytest.mark.parametrize(("hinder", "has_log"), [(made_read_only, False), (made_read_only, True), (made_full, True)])
def test_an_export_needs_to_write_nothing(data, hinder, has_log):
    ids = {trace["id"] for trace in json.loads(data.with_name("traces.json").read_bytes())}
    if has_log:
        data, ids = crashed(data), ids | {LONG.id}
    before = contents(data)
    command = (*hinder(data), sys.executable, "-B", "-m", "lmedge", "traces", "export", "--data-dir", data)
    rows = [json.loads(line) for line in subprocess.check_output(command).splitlines()]
    assert {row["id"] for row in rows} == ids
    assert (rows[-1]["prompt"] == LONG.prompt[0].text) == has_log
    assert {name: kept for name, kept in contents(data).items() if kept} == before


def test_a_registry_that_changes_while_it_is_read_without_locks_is_reported(data):
    # SQLite does not follow a link, so it cannot make its index.
    (index := data / f"{FILE_NAME}-shm").symlink_to("nowhere")
    reader = TraceStore(data, read_only=True)
    index.unlink(missing_ok=True)
    with contextlib.closing(TraceStore(data)) as writer:
        writer.add([LONG])
    with pytest.raises(RegistryError, match="changed while it was being read"):
        reader.close()


def test_sqlite_is_given_only_the_path_by_position_as_python_3_15_requires(tmp_path, monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda path, /, **options: connect(path, **options))
    for read_only in (False, True):
        with contextlib.closing(TraceStore(tmp_path, read_only=read_only)) as store:
            assert store.get("req_1") is None
