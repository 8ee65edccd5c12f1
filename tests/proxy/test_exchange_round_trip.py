import contextlib
import csv
import io
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.request import ChatRequest, Message
from lmedge_proxy.registry.exchange.exporting import replacing, stored_traces, write_csv, write_jsonl
from lmedge_proxy.registry.exchange.importing import import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Failure, Observations, Trace
from lmedge_router.ticket import Prediction

FEATURES = extract_features(ChatRequest("m", (Message("user", "What is 2 + 2?"),)))
TRACE = Trace(
    "req_1",
    1738332000.25,
    "openai",
    model="m",
    outcome="ok",
    features=FEATURES,
    observations=Observations(time_s=1 / 3, response_tokens=7, memory_bytes=123_456_789_012),
    prompt=(Message("user", "=1+1"),),
)

texts = st.text() | st.text("'=+-@\t\r\n \",;\0\x1a\ufeffé1")
amounts = st.floats(0, 1e6) | st.just(1.234)
counts = st.integers(0, 2**50)
messages = st.builds(Message, st.sampled_from(["system", "user"]), texts)
traces = st.builds(
    Trace,
    id=texts.map("req_{}".format),
    created=st.floats(0, 4e9),
    dialect=texts,
    source=st.sampled_from(["live", "profile", "import"]),
    model=st.none() | texts,
    node=st.none() | texts,
    correct=st.none() | st.booleans(),
    error=st.none() | st.builds(Failure, st.just(404), texts, texts),
    features=st.sampled_from([None, FEATURES]),
    predictions=st.none() | st.builds(Prediction, amounts, amounts, amounts, counts, counts),
    observations=st.builds(Observations, wait_s=amounts, time_s=st.none() | amounts, memory_bytes=st.none() | counts),
    prompt=st.none() | st.lists(messages, max_size=2).map(tuple),
    answer=st.none() | messages,
)


def exported(some, write=write_csv, name="export"):
    with replacing(Path(name)) as output:
        write(some, output)
    return TraceFile(Path(name), store_text=True)


def edited(trace, **cells):
    exported([trace])
    with Path("export").open(encoding="utf-8-sig", newline="") as file:
        [row] = csv.DictReader(file)
    with Path("export").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=";").writerows([row, (row | cells).values()])
    return TraceFile(Path("export"), store_text=True)


@settings(max_examples=60)
@given(st.lists(traces, max_size=3))
def test_any_trace_survives_both_formats(some):
    for write in (write_csv, write_jsonl):
        assert [(row.trace, row.edited) for row in exported(some, write)] == [(trace, set()) for trace in some]


@pytest.mark.parametrize("write", [write_csv, write_jsonl])
async def test_served_and_refused_requests_survive(rig, tmp_path, write):
    await rig.post(model="auto")
    await rig.post(model="absent")
    assert len(await rig.traces()) == 2
    with (
        contextlib.closing(TraceStore(tmp_path / "data")) as origin,
        contextlib.closing(TraceStore(tmp_path / "copy")) as copy,
    ):
        import_rows(copy, exported(stored_traces(origin), write, "export.gz"), lambda _: None)
        served, refused = stored_traces(copy)
        assert [served, refused] == list(stored_traces(origin))
    assert served.placement.candidates
    assert (refused.model, refused.error.status) == (None, 404)


@pytest.mark.parametrize("text", ["=A1", "+1", "-1", "@a", "\ta", "\ra", " =A1", "'=A1"])
def test_a_spreadsheet_sees_text(text):
    output = io.BytesIO()
    write_csv([replace(TRACE, node=text, prompt=(Message("user", text),))], output)
    [row] = csv.DictReader(io.StringIO(output.getvalue().decode(), newline=""))
    assert (row["\ufeffid"], row["node"], row["prompt"]) == ("req_1", f"'{text}", f"'{text}")


def test_an_edited_cell_wins():
    [row] = edited(TRACE, correct="TRUE", time_s="2,5", response_tokens="", prompt="'-hi")
    assert row.trace == replace(
        TRACE,
        correct=True,
        observations=Observations(time_s=2.5, memory_bytes=123_456_789_012),
        prompt=(Message("user", "-hi"),),
        features=extract_features(ChatRequest("m", (Message("user", "-hi"),))),
    )


def test_a_spreadsheets_rounding_is_no_edit():
    [row] = edited(TRACE, time_s="0,333333333", memory_bytes="1,23457E+11", prompt="=1+1")
    assert (row.trace, row.edited) == (TRACE, set())


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"outcome": "fine"}, "edit to outcome"),
        ({"id": ""}, "edit to id"),
        ({"predicted_time_s": "1"}, "no predictions"),
        ({"lmedge_detail": '{"id": "req'}, "damaged"),
        ({"lmedge_detail": '{"format": 2, "id": 7}'}, "format 2, from a newer LMEdge"),
    ],
)
def test_an_impossible_edit_is_a_bad_row(cells, cause):
    [row] = edited(TRACE, **cells)
    assert cause in row.problem


def test_an_edited_label_reaches_the_registry_and_a_stale_one_does_not(tmp_path):
    labelled = replace(TRACE, correct=True)
    with contextlib.closing(TraceStore(tmp_path)) as store:
        store.add([labelled])
        tally = import_rows(store, edited(labelled, correct="0", node="pi"), lambda _: None)
        assert (tally.added, tally.relabelled, tally.edits_unused) == (0, 1, 1)
        assert import_rows(store, exported([labelled]), lambda _: None).newer_labels == 1
        assert list(stored_traces(store)) == [replace(TRACE, correct=False)]


def test_an_interrupted_export_leaves_the_old_file(tmp_path):
    def interrupted():
        yield TRACE
        raise KeyboardInterrupt

    Path("export").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        exported(interrupted())
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("export", "old")]


@pytest.mark.parametrize("write", [write_csv, write_jsonl])
def test_an_export_gives_its_format(write):
    exported([TRACE], write)
    assert "{format:1,id:req_1," in Path("export").read_text("utf-8").replace('"', "")
