"""What the first release stored opens whole. `formats-1.tar.xz` is a data folder that it wrote, and never changes.

Its traces are generated, or come from the stand-in. Beside the folder is what that release made of it: the traces as
served and as exported, and predictions. A later one may add fields, and may change no value.
"""

import contextlib
import json
import tarfile
from pathlib import Path

import msgspec
import pytest

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_predictors.outcomes import TARGETS
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest, Message
from lmedge_predictors.tag import Tag
from lmedge_predictors.trained.store import ModelStore
from lmedge_proxy.registry.exchange.exporting import stored_traces
from lmedge_proxy.registry.exchange.importing import import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.usage import UsageQuery
from tests.dialects.embedding import OTHER_WEIGHTS, post
from tests.rig import running_rig


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(Path(__file__).with_name("formats-1.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        archive.extractall(tmp_path)
    return tmp_path


def as_far_as(old, new):
    """`new`, without the fields that were added since `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: as_far_as(old[name], value) for name, value in new.items() if name in old}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return new


def predictions(data_dir, prompt, tags):
    predictor, store = Predictor(), ModelStore(data_dir)
    for target in TARGETS:
        predictor.install(target, predictor.prepare(target, store.load(target), []))
    request = ChatRequest("auto", (Message("user", prompt),))
    return msgspec.structs.asdict(predictor.predict(request, features_of(prompt), msgspec.convert(tags, list[Tag])))


async def test_every_trace_is_served_as_it_was(folder, node):
    kept = json.loads((folder / "traces.json").read_bytes())
    assert {trace["source"] for trace in kept} >= {"live", "import", "embedding"}
    async with running_rig(folder, [await node("gemma2:2b")], {}) as rig:
        assert [as_far_as(trace, await rig.get(f"/lmedge/v1/traces/{trace['id']}")) for trace in kept] == kept
        assert (await rig.chat(model="gemma2:2b")).choices[0].message.content


@pytest.mark.parametrize("name", ["export.jsonl", "export.csv"])
def test_an_export_gives_the_same_traces(folder, name):
    with contextlib.closing(TraceStore(folder / "data")) as origin, contextlib.closing(TraceStore(folder)) as copy:
        import_rows(copy, TraceFile(folder / name, store_text=True), lambda _: None)
        traces = list(stored_traces(copy))
        assert len(traces) == len(json.loads((folder / "traces.json").read_bytes()))
        assert traces == list(stored_traces(origin))


def test_the_trained_models_predict_what_they_did(folder):
    for case in json.loads((folder / "predictions.json").read_bytes()):
        found = predictions(folder / "data", case["prompt"], case["tags"])
        # No label was of this kind, so its accuracy was never the model's. It is now the catalogue's.
        if features_of(case["prompt"]).kind == "writing":
            case["predictions"]["accuracy"] = predictions(folder, case["prompt"], case["tags"])["accuracy"]
        assert list(found["tags"]) == case["predictions"].pop("tags")
        for name, values in case["predictions"].items():
            assert list(found[name]) == pytest.approx(values, rel=1e-4), name


async def test_the_chosen_embedding_weights_hold_while_their_node_is_away(folder, node):
    away, other = await node(), await node(OTHER_WEIGHTS)
    await away.stop()
    async with running_rig(folder, [away, other], {}) as rig:
        assert (await post(rig)).status_code == 503
    assert not other.embedding_requests


async def test_embedding_digests_of_a_newer_format_are_logged_and_written_anew(folder, node, caplog):
    path = folder / "data" / "embedding_digests.json"
    path.write_text('{"format": 2, "tags": []}')
    async with running_rig(folder, [await node(OTHER_WEIGHTS)], {}) as rig:
        assert (await post(rig)).status_code == 200
    assert "it has format 2, from a newer LMEdge" in caplog.text
    assert json.loads(path.read_bytes())["format"] == 1


def test_the_usage_of_its_traces_is_counted(folder):
    with contextlib.closing(TraceStore(folder / "data")) as store:
        traces, rows = store.recent(10_000), store.usage(UsageQuery("model"))
    asked = [each for each in traces if each["source"] not in ("import", "load") and each["dialect"] != "probe"]
    assert sum(row["requests"] for row in rows) == len({each["id"].partition("-")[0] for each in asked}) > 0
    tokens = sum(each["observations"]["response_tokens"] or 0 for each in asked)
    assert sum(row["response_tokens"] for row in rows) == tokens > 0
