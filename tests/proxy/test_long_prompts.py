"""A long prompt is held once, however many traces have it."""

import contextlib
import json
import sqlite3
import time

import pytest

from lmedge.commands.traces import list_traces
from lmedge_config.schema import RegistrySettings, Settings
from lmedge_predictors.request import Message, ToolCall
from lmedge_proxy.api.routes import lmedge as routes
from lmedge_proxy.registry.exchange.exporting import stored_traces, write_jsonl
from lmedge_proxy.registry.exchange.importing import import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import FILE_NAME, TraceStore, new_writer
from lmedge_proxy.registry.trace import Trace
from tests.rig import until, user

TEXT = 'Ebb and flow, "prompt":null, é\0. ' * 100
PROMPT = (Message("user", TEXT),)


def trace(id_, prompt=PROMPT):
    return Trace(id_, time.time(), "openai", outcome="ok", prompt=prompt)


def copies(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as db:
        return "".join(db.iterdump()).count("Ebb and flow") / 100


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(TraceStore(tmp_path)) as opened:
        yield opened


async def test_choices_share_one_copy_and_each_is_listed_with_it_in_bounded_pages(node, proxy, tmp_path, monkeypatch):
    rig = await proxy(await node("llama3.2:3b"), registry={"store_text": True})
    await rig.chat(TEXT, n=5, max_tokens=1)

    async def all_five():
        return len(found := await rig.traces()) == 5 and found

    traces = await until(all_five)
    assert [each["prompt"] for each in traces] == [[{"role": "user", "text": TEXT}]] * 5
    assert await rig.get(f"/lmedge/v1/traces/{traces[2]['id']}") == traces[2]
    assert copies(tmp_path / "data") == 1
    for most_chars, lengths in ((1, [1] * 5), (2.5 * len(json.dumps(user(TEXT))), [2, 2, 1])):
        monkeypatch.setattr(routes, "_MAX_PAGE_TEXT_CHARS", most_chars)
        pages = [await rig.get("/lmedge/v1/traces")]
        while pages[-1]["has_more"]:
            pages.append(await rig.get("/lmedge/v1/traces", after=pages[-1]["data"][-1]["id"]))
        assert [len(page["data"]) for page in pages] == lengths
        assert [each for page in pages for each in page["data"]] == traces


async def test_traces_that_wait_share_one_copy_unless_their_prompts_differ(tmp_path):
    called = (Message("user", TEXT, tool_calls=(ToolCall("1", "tide", {}),)),)
    async with contextlib.aclosing(Recorder(tmp_path, RegistrySettings())) as recorder:
        for number in range(100):
            recorder.record(trace(str(number), (Message("user", TEXT),)))
        recorder.record(trace("other", called))
        assert len({id(pending.row.long_prompt) for pending in recorder._pending}) == 2
        assert recorder._queued_bytes < 100 * len(TEXT) / 2
        found = await recorder.read(lambda store: list(stored_traces(store)))
    assert [each.prompt for each in found] == [PROMPT] * 100 + [called]


def test_a_prompt_lasts_exactly_as_long_as_its_last_trace(store, tmp_path):
    limits = RegistrySettings(max_traces=1)
    store.add([trace("a"), trace("b"), trace("c"), trace("short", (Message("user", "Hi"),))])
    store.label("b", True)
    store.prune(limits, time.time())
    store.clear_labels(["b"], store.last_seq())
    assert [(each.id, each.prompt[0].text) for each in stored_traces(store)] == [("b", TEXT), ("short", "Hi")]
    store.prune(limits, time.time())
    assert copies(tmp_path) == 0


def test_only_a_replica_gives_its_prompt_to_a_trace_that_is_already_stored(store, tmp_path):
    store.add([trace("a", None), trace("a")])
    store.add([trace("a")])
    assert (store.get("a")["prompt"], copies(tmp_path)) == (None, 0)
    with contextlib.closing(TraceStore(tmp_path, writer=new_writer(shared=True))) as replica:
        replica.add([trace("a")])
    assert store.get("a")["prompt"][0]["text"] == TEXT


def test_an_export_has_every_prompt_and_its_import_one_copy(store, tmp_path, capsys):
    store.add(traces := [trace("a"), trace("b")])
    with (tmp_path / "out.jsonl").open("wb") as file:
        write_jsonl(stored_traces(store), file)
    with contextlib.closing(TraceStore(tmp_path / "copy")) as copy:
        import_rows(copy, TraceFile(tmp_path / "out.jsonl", store_text=True), lambda _: None)
        assert (list(stored_traces(copy)), copies(tmp_path / "copy")) == (traces, 1)
    for node, listed in ((None, store.recent(9)), ("nowhere", [])):
        list_traces(Settings(data_dir=str(tmp_path)), 9, None, node, None, as_json=True)
        assert capsys.readouterr().out == json.dumps(listed, indent=2) + "\n"
