import contextlib
import sqlite3

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lmedge_config.schema import RegistrySettings
from lmedge_lab.standin import Answer, Fault
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import FILE_NAME, VERSION, RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace
from tests.rig import HARD, until


def stored_bytes(folder):
    return b"".join(path.read_bytes() for path in (folder / "data").iterdir())


async def test_a_trace_tells_the_whole_story(rig):
    reply = await rig.chat(HARD, model="auto")
    trace = await rig.get(f"/lmedge/v1/traces/{reply._request_id}")
    assert trace == await rig.get(f"/lmedge/v1/traces/{reply.id}")
    assert [trace[key] for key in ("requested_model", "model", "node", "outcome")] == ["auto", reply.model, "a", "ok"]
    assert trace["features"]["kind"] == "maths"
    chosen, *rivals = trace["placement"]["candidates"]
    assert (chosen["model"], chosen["predictions"], len(rivals)) == (reply.model, trace["predictions"], 3)
    seen = trace["observations"]
    assert (seen["prompt_tokens"], seen["response_tokens"]) == (
        reply.usage.prompt_tokens,
        reply.usage.completion_tokens,
    )
    assert 0 < seen["wait_s"] < seen["first_token_s"] < seen["total_s"]
    assert 0 < seen["decode_s"] < seen["node_total_s"] < seen["time_s"]
    assert (await rig.http.get("/lmedge/v1/traces/nope")).status_code == 404


async def test_a_trace_reaches_the_file_unasked_and_holds_no_text(rig, tmp_path):
    rig.node.script(Answer("xylophone"), Fault("error_line", 1, message="error parsing tool call: raw='xylophone'"))
    await rig.chat("zeppelin")
    await rig.post()
    with contextlib.closing(TraceStore(tmp_path / "data")) as store:
        await until(lambda: len(store.recent(9)) == 2)
    assert b"zeppelin" not in stored_bytes(tmp_path)
    assert b"xylophone" not in stored_bytes(tmp_path)


async def test_text_is_kept_when_the_operator_opts_in(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), registry={"store_text": True})
    rig.node.script(Answer("'); DROP TABLE traces; --"))
    await rig.chunks("zeppelin \0")
    [trace] = await rig.traces()
    assert trace["prompt"] == [{"role": "user", "text": "zeppelin \0"}]
    assert trace["answer"] == {"role": "assistant", "text": "'); DROP TABLE traces; --"}


async def test_traces_can_be_filtered_and_paged(rig):
    ids = [(await rig.post(model=model)).headers["x-request-id"] for model in ("gemma2:2b", "nope", "llama3.2:3b")]

    async def found(**query):
        return [trace["id"] for trace in await rig.traces(**query)]

    assert await found() == ids[::-1]
    assert await found(model="GEMMA2:2b") == ids[:1]
    assert await found(outcome="refused") == await found(limit=1, after=ids[2]) == ids[1:2]
    assert await found(node="' OR 1=1 --") == []
    assert [(await rig.get("/lmedge/v1/traces", limit=n))["has_more"] for n in (2, 3)] == [True, False]
    assert (await rig.get("/lmedge/v1/traces", limit=0))["error"]["param"] == "limit"


async def test_metrics_count_requests_and_take_no_label_from_a_client(rig):
    reply = await rig.chat(HARD)
    await rig.post(model="client-text")
    text = (await rig.http.get("/metrics")).text
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["lmedge_requests_total", "maths", "a", "ok", "llama3.2:3b"] == 1
    assert samples["lmedge_requests_total", "chat", "", "refused", ""] == 1
    assert samples["lmedge_tokens_total", "response", "a", "llama3.2:3b"] == reply.usage.completion_tokens
    assert (samples["lmedge_node_up", "a"], samples["lmedge_node_slots_busy", "a"]) == (1, 0)
    assert all(name.startswith("lmedge_") for name, *_ in samples)
    assert "client-text" not in text


@pytest.mark.parametrize(
    ("limits", "kept"), [(RegistrySettings(max_traces=3), "987"), (RegistrySettings(max_age_days=2.5), "98")]
)
def test_retention(tmp_path, limits, kept):
    with contextlib.closing(TraceStore(tmp_path)) as store:
        store.add([Trace(str(day), day * 86_400.0, "openai") for day in range(10)])
        store.prune(limits, now=10 * 86_400)
    with contextlib.closing(TraceStore(tmp_path)) as reopened:
        assert "".join(trace["id"] for trace in reopened.recent(99)) == kept


def test_labels_and_labelled_imports_displace_no_trace_below_the_limit(tmp_path):
    with contextlib.closing(TraceStore(tmp_path)) as store:
        store.add([Trace(f"req_{i}", 0.0, "openai") for i in range(20)])
        store.label_each([("req_0", i % 2 == 0, None) for i in range(120)])
        store.add([Trace(f"row {i}", 0.0, "import", correct=True) for i in range(99)])
        store.prune(RegistrySettings(max_traces=100), now=0)
        assert len(store.recent(999)) == 119


def test_ordinary_traffic_displaces_no_labelled_trace(tmp_path):
    with contextlib.closing(TraceStore(tmp_path)) as store:
        store.add([Trace(str(i), 0.0, "openai", correct=True if i < 3 else None) for i in range(9)])
        store.prune(RegistrySettings(max_traces=2), now=0)
        assert "".join(trace["id"] for trace in store.recent(99)) == "8721"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (f"PRAGMA user_version = {VERSION + 1}", "from a newer LMEdge"),
        ("PRAGMA application_id = 7", "not an LMEdge registry"),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_ours_to_write_is_left_alone(tmp_path, change, message):
    path = tmp_path / FILE_NAME
    if change:
        TraceStore(tmp_path).close()
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute(change)
    else:
        path.write_text("a shopping list, " * 100)
    before = path.read_bytes()
    with pytest.raises(RegistryError, match=message):
        TraceStore(tmp_path)
    assert path.read_bytes() == before


async def test_traces_wait_out_a_failing_store(tmp_path):
    TraceStore(tmp_path).close()
    recorder = Recorder(tmp_path, RegistrySettings())
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME, isolation_level=None)) as other:
        other.execute("CREATE TRIGGER full BEFORE INSERT ON traces BEGIN SELECT raise(FAIL, 'disk is full'); END")
        recorder.record(Trace("kept", 0.0, "openai"))
        assert await recorder.read(lambda store: store.get("kept")) is None
        assert "disk is full" in recorder.fault
        other.execute("DROP TRIGGER full")
    assert (await until(lambda: recorder.read(lambda store: store.get("kept"))))["id"] == "kept"
    assert recorder.fault is None
    await recorder.aclose()


async def test_a_large_registry_is_pruned_only_once_a_thousandth_of_it_is_new(tmp_path, monkeypatch):
    rows_at_each_pruning = []
    monkeypatch.setattr(TraceStore, "prune", lambda store, *_: rows_at_each_pruning.append(len(store.recent(99))))
    recorder = Recorder(tmp_path, RegistrySettings(max_traces=3_000))
    for number in range(10):
        recorder.record(Trace(f"req_{number}", number, "openai", None))
        await recorder.read(lambda _: None)
    await recorder.aclose()
    assert rows_at_each_pruning == [1, 5, 9]


def test_a_large_batch_is_stored_in_order_with_the_first_of_each_id(tmp_path):
    ids = [f"req_{number * 7 % 300}" for number in range(300)]
    with contextlib.closing(TraceStore(tmp_path)) as store:
        assert store.add([Trace(ids[0], 1.0, "openai", None)]) == 1
        assert store.add([Trace(id_, created, "openai", None) for id_ in ids for created in (2.0, 3.0)]) == 299
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        stored = db.execute("SELECT seq, id, created FROM traces ORDER BY seq").fetchall()
    assert stored == [(seq, id_, 1.0 if seq == 1 else 2.0) for seq, id_ in enumerate(ids, 1)]
