import contextlib
import json
from pathlib import Path

import pytest

from lmedge_config.schema import RegistrySettings
from lmedge_config.tables import BadRow, TableError
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.request import ChatRequest, Message
from lmedge_proxy.registry.exchange.importing import count_past_retention, import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Observations, Trace


def table(text, **options):
    Path("rows").write_text(text, encoding="utf-8")
    return TraceFile(Path("rows"), **options)


def read(text, **options):
    return [row if isinstance(row, BadRow) else row.trace for row in table(text, **options)]


def one(**fields):
    [trace] = read(json.dumps({"prompt": "hi", "model": "m", **fields}))
    return trace


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(TraceStore(tmp_path / "data")) as opened:
        yield opened


def test_a_row_becomes_a_trace_without_its_text():
    [trace] = read("prompt,model,node,correct,created\nWhat is 2 + 2?,Gemma2:2b,pi,1,2025-01-31T14:00:00Z\n")
    features = extract_features(ChatRequest("Gemma2:2b", (Message("user", "What is 2 + 2?"),)))
    assert trace == Trace(
        trace.id, 1738332000, "import", source="import", model="Gemma2:2b", node="pi", correct=True, outcome="ok",
        features=features,
    )  # fmt: skip


def test_text_is_kept_on_request_and_an_apostrophe_is_data():
    [trace] = read("prompt,model\n'=1+1 ,m\n", store_text=True)
    assert trace.prompt == (Message("user", "'=1+1 "),)


def test_ollamas_names_and_units_are_understood():
    durations = {"load_duration": 5e8, "prompt_eval_duration": 25e7, "eval_duration": 3e9, "total_duration": 4e9}
    counts = {"prompt_eval_count": 31, "eval_count": 256, "num_ctx": 8192, "ps_size": 9, "rss_bytes": 7}
    assert one(**durations, **counts, done_reason="length", cpu_s=6).observations == Observations(
        time_s=4, total_s=4, finish_reason="length", window=8192, compute_cores=1.5, memory_bytes=7,
        prompt_tokens=31, response_tokens=256, load_s=0.5, prefill_s=0.25, decode_s=3, node_total_s=4,
    )  # fmt: skip


def test_what_is_missing_is_derived():
    assert one(response_chars=36).observations.response_tokens == 10
    assert one(response_chars=36, response_tokens=0).observations.response_tokens == 0
    assert one(load_s=1, prefill_s=2, decode_s=4).observations.time_s == 7
    assert one(total_s=5, wait_s=2).observations.time_s == 3
    assert one(cpu_s=1, total_duration=0).observations.compute_cores is None


@pytest.mark.parametrize(
    ("label", "cells"),
    [(True, [1, 1.0, True, "1.0", "TRUE", " Yes"]), (False, [0, False, "0,0", "no"]), (None, [None, "", " ", "NA"])],
)
def test_labels(label, cells):
    assert [one(correct=cell).correct for cell in cells] == [label] * len(cells)


@pytest.mark.parametrize(
    ("model", "quant", "tag"),
    [
        ("llama3.1:8b", "Q8_0", "llama3.1:8b-q8_0"),
        ("llama3.1:8b", "Q4_K_M", "llama3.1:8b-q4_K_M"),
        ("llama3.1:8b-q4_k_m", "Q4_K_M", "llama3.1:8b-q4_k_m"),
        ("llama3.1:8b", "F16", "llama3.1:8b-fp16"),
        ("mine:f16", "F16", "mine:f16"),
        ("mine", "Q8_0", "mine:q8_0"),
        ("mine", "", "mine"),
    ],
)
def test_a_quantization_joins_the_name(model, quant, tag):
    assert one(model=model, quantization=quant).model == tag


def test_the_decimal_mark_follows_the_file():
    def times(text):
        return [row.problem[:27] if isinstance(row, BadRow) else row.observations.time_s for row in read(text)]

    assert times("prompt;model;time_s\na;m;1,234\na;m;1.234\na;m;1.234,5\n") == [
        1.234, "time_s '1.234' is ambiguous", 1234.5
    ]  # fmt: skip
    assert times("prompt;model;time_s\na;m;0.5\na;m;1.234\n") == [0.5, 1.234]
    assert times('prompt,model,time_s\na,m,1.234\na,m,"1,234"\n') == [1.234, "time_s '1,234' is ambiguous"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"prompt": " "}, "no prompt"),
        ({"prompt": ["a"]}, "not a single value"),
        ({"model": None}, "no model"),
        ({"correct": 0.5}, "correct 0.5 is not one of"),
        ({"time_s": -1}, "negative"),
        ({"time_s": float("nan")}, "not a number"),
        ({"time_s": "inf"}, "not a number"),
        ({"time_s": float("inf")}, "too large"),
        ({"time_s": True}, "not a number"),
        ({"response_tokens": 10**400}, "too large"),
        ({"response_tokens": "1.000"}, "ambiguous"),
        ({"response_tokens": "1_0"}, "not a number"),
        ({"total_duration": 4.5}, "not a whole number"),
        ({"created": "01/02/2025"}, "a date such as"),
        ({"created": 45688.5}, "ambiguous"),
        ({"created": 10**400}, "out of range"),
        ({"model": "m:8b-q4_0", "quant": "Q8_0"}, "another quantization"),
    ],
)
def test_a_bad_value_is_named(fields, cause):
    assert cause in one(**fields).problem


def test_a_csv_without_a_needed_column_fails_once():
    with pytest.raises(TableError, match="has no prompt column"):
        read("question,model\na,m\n")


def test_ignored_columns_come_with_the_nearest_name():
    file = table("prompt,model,corect,zzz\na,m,1,2\n")
    list(file)
    assert file.ignored == {"corect": "correct", "zzz": None}


def test_only_a_row_that_was_imported_before_is_left_out(store):
    def imported(text):
        tally = import_rows(store, table(text), lambda _: None)
        return tally.added, tally.present

    assert imported("prompt,model\na,m\na,m\n") == (2, 0)
    assert imported("prompt,model\na,m\na,m\na,m\n") == (1, 2)
    assert imported('{"model": "m", "prompt": "a"}') == (0, 1)
    assert imported("id,prompt,model\n1,b,m\n1,b,m\n") == (2, 0)
    assert imported("id,prompt,model\n1,c,m\n") == (1, 0)
    assert imported("prompt,model,run\na,m,2\n") == (1, 0)


def test_order_is_kept_across_batches_and_bad_rows_are_counted(store):
    rows = "".join(f"a,m,{n}\n" for n in range(-30, 1100))
    tally = import_rows(store, table(f"prompt,model,response_tokens\n{rows}"), lambda _: None)
    assert (tally.bad, [bad.line for bad in tally.first_bad]) == (30, list(range(2, 22)))
    assert [json.loads(body)["observations"]["response_tokens"] for *_, body in store.scan()] == list(range(1100))


@pytest.mark.parametrize(("limits", "count"), [({}, 0), ({"max_traces": 3}, 3), ({"max_age_days": 1}, 4)])
def test_the_retention_warning_agrees_with_pruning(store, limits, count):
    store.add([Trace(str(n), n, "import", correct=n % 2 == 0 or None) for n in range(9)])
    limits, now = RegistrySettings(**limits), 86_404
    assert count_past_retention(store, 0, limits, now) == count
    store.prune(limits, now)
    assert len(store.recent(9)) == 9 - count
