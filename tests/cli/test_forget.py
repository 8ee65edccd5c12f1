import contextlib
import json
import re
import shlex
import tarfile
from pathlib import Path

import httpx
import pytest
from msgspec.structs import replace

from lmedge.training_lock import training_lock
from lmedge_lab.profiler.progress import Graded, Timed, open_progress
from lmedge_predictors.outcomes import TARGETS
from lmedge_proxy.registry.exchange.exporting import stored_traces
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Trace
from tests.labelling import LARGE, SMALL, TAGS, accuracies, small_leads, until_accuracies, write_labels
from tests.rig import running_rig, until

DATA, PROGRESS, MODEL = Path("data"), Path("data/profile-progress.jsonl"), Path("data/models/accuracy.json")


def store_labels(*labels, source="live"):
    """Each is a tag, whether it was right, and a run."""
    with contextlib.closing(TraceStore(DATA)) as store:
        for tag, correct, run in labels:
            id_ = f"req_{store.last_seq()}"
            store.add([Trace(id_, 1e9, "chat", source=source, model=tag, outcome="ok")])
            store.label(id_, correct, run)


def labels_left():
    with contextlib.closing(TraceStore(DATA)) as store:
        return [(t.model, t.label_run) for t in stored_traces(store) if t.correct is not None or t.label_run]


def fake_model():
    MODEL.parent.mkdir(exist_ok=True)
    MODEL.write_text("{")


async def listed(lmedge):
    return json.loads((await lmedge.run("forget", "--json"))[1])


@pytest.fixture
def first_release(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "stored/formats-1.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)


async def test_an_import_is_taken_back_as_it_says_and_can_be_restored(lmedge, node, tmp_path):
    ollama = await node(*TAGS)
    write_labels("my results.csv")
    async with running_rig(tmp_path, [ollama], {}) as rig:
        before = await accuracies(rig.http)
        _, output = await lmedge.run("traces", "import", "my results.csv", "--data-dir", "data")
        command = shlex.split(re.search(r"To take its 144 labels back: lmedge (.*)", output)[1])
        assert re.fullmatch(r"forget --run import-\d{8}-\d{6}-my_results.csv --data-dir data", " ".join(command))
        await until_accuracies(rig.http, small_leads)

        code, output = await lmedge.run_at_terminal(*command, typed=b"y\n")
        assert code == 0
        assert re.findall(r"csv +(\S+) +(\d+) +(\d+)", output) == [(LARGE, "72", "25"), (SMALL, "72", "62")]
        await until_accuracies(rig.http, lambda now: now == before)
        assert [trace["correct"] for trace in await rig.traces(limit=200)] == [None] * 144
    async with running_rig(tmp_path, [ollama], {}) as rig:
        assert await accuracies(rig.http) == before
        assert "144 labels updated" in (await lmedge.run("traces", "import", "my results.csv"))[1]
        await until_accuracies(rig.http, small_leads)


async def test_every_worker_follows(lmedge, node, redis_server):
    redis = f"redis://127.0.0.1:{redis_server.port}"
    server = await lmedge.start("serve", "--node", (await node(*TAGS)).url, "--redis", redis, "--workers", "2")
    # Each request has a new connection, and so may reach either worker.
    async with httpx.AsyncClient(base_url=server.url, trust_env=False, headers={"connection": "close"}) as http:

        async def until_all(check):
            seen = []
            await until_accuracies(http, lambda now: seen.append(check(now)) or seen[-20:] == [True] * 20)

        before = await accuracies(http)
        write_labels("a.csv")
        await lmedge.run("traces", "import", "a.csv")
        await until_all(small_leads)
        assert (await lmedge.run("forget", "--all", "--yes"))[0] == 0
        await until_all(lambda now: now == before)


@pytest.mark.parametrize(
    ("arguments", "typed", "status", "said"),
    [
        ((), b"y\n", 0, "lmedge forget --run NAME"),
        (("--yes",), b"", 0, "Nothing was changed"),
        (("--all",), b"no\n", 0, "Nothing was changed"),
        (("--all",), b"\n", 0, "Nothing was changed"),
        (("--all",), b"\xff\n", 0, "Nothing was changed"),
        (("--all",), b"\x04", 0, "[y/N] \nNothing was changed"),
        (("--all", "--json"), b"y\n", 0, '"forgotten": false'),
        (("b", "--yes"), b"", 1, "no labels of the tag 'b'. These tags have some: 'a:latest', 'c:1b'."),
        (("", "--yes"), b"", 1, "no labels of the tag ''"),
        (("--run", "", "--yes"), b"", 1, "These runs have some: 'feedback', 'one'."),
        (("--run", "' OR 1 --", "--yes"), b"", 1, "' OR 1 --"),
        (("c:1b", "--run", "one", "--yes"), b"", 0, "nothing to forget"),
        (("a", "--all", "--yes"), b"", 2, "cannot be combined"),
        (("a", "--model", "a", "--yes"), b"", 2, "not both"),
    ],
)
async def test_what_changes_nothing(lmedge, arguments, typed, status, said):
    store_labels(("a", True, "one"), ("c:1b", False, None))
    fake_model()
    PROGRESS.write_text(saved := '{"version":1}\n{"type":"question","digest":"d","question":"q","correct":true}\n{"ty')
    code, output = await lmedge.run_at_terminal("forget", *arguments, typed=typed)
    assert (code, said in output) == (status, True), output
    assert (len(labels_left()), MODEL.exists(), PROGRESS.read_text()) == (2, True, saved)


@pytest.mark.parametrize("piped", [b"", b"y\n"])
async def test_without_a_terminal_it_shows_what_would_go_and_says_why_nothing_did(lmedge, piped):
    store_labels(("a", True, "one"))
    code, output = await lmedge.run("forget", "--all", stdin=piped)
    assert (code, labels_left()) == (1, [("a", "one")])
    assert re.search(r"one +a:latest +1 +1 .*no terminal to ask at. --yes skips", output, re.DOTALL), output


async def test_an_absent_folder_is_not_made(lmedge):
    for arguments in ((), ("--all", "--yes")):
        code, output = await lmedge.run("forget", *arguments)
        assert (code, "no labels" in output, DATA.exists()) == (0, True, False)


async def test_a_tag_in_any_spelling_and_a_tag_within_a_run(lmedge):
    store_labels(("Llama3.2", True, "one"), ("llama3.2:latest", False, "two"), ("llama3.2:1b", True, "one"))
    store_labels(("library/llama3.2", True, None))
    await lmedge.run("forget", "--model", "llama3.2:latest", "--run", "one", "--yes")
    assert labels_left() == [("llama3.2:latest", "two"), ("llama3.2:1b", "one"), ("library/llama3.2", None)]
    report = json.loads((await lmedge.run("forget", "llama3.2", "--yes", "--json"))[1])
    assert [(group["run"], group["labels"], group["right"]) for group in report["labels"]] == [
        ("feedback", 1, 1),
        ("two", 1, 0),
    ]
    assert (report["forgotten"], labels_left()) == (True, [("llama3.2:1b", "one")])


async def test_a_files_name_takes_all_its_imports(lmedge):
    Path("other").mkdir()
    for number, name in enumerate(("a.csv", "other/a.csv", "data-a.csv")):
        write_labels(name, [(f"Why {number}?", "m", 1)])
    await lmedge.run("traces", "import", "a.csv", "other/a.csv", "data-a.csv")
    _, output = await lmedge.run("forget", "--run", "./a.csv", "--yes")
    assert "imported 2 times" in output
    assert [run.endswith("-data-a.csv") for _, run in labels_left()] == [True]


async def test_names_are_not_control_codes(lmedge):
    store_labels(("\x1b[31m", True, "[red]\x1b[2J"))
    for arguments in ((), ("x",), ("--run", "x"), ("--all", "--yes")):
        _, output = await lmedge.run("forget", *arguments)
        assert ("\\x1b[" in output, "\x1b" in output) == (True, False)


async def test_the_first_releases_import_and_model_can_be_forgotten_under_a_server(
    lmedge, first_release, node, tmp_path
):
    before = await listed(lmedge)
    run = max(before["labels"], key=lambda group: group["labels"])["run"]
    assert re.fullmatch("import-[0-9a-f]{8}", run)
    async with running_rig(tmp_path, [await node("gemma2:2b")], {}) as rig:

        async def until_trained(targets):
            async def holds():
                return set((await rig.get("/lmedge/v1/status"))["trained"]) == targets

            await until(holds)

        await until_trained(set(TARGETS))
        code, output = await lmedge.run("forget", "--run", run, "--yes")
        assert (code, "`lmedge train` fits it again" in output) == (0, True)
        await until_trained(set(TARGETS) - {"accuracy"})
    assert (await listed(lmedge))["labels"] == [group for group in before["labels"] if group["run"] != run]
    assert list(MODEL.parent.glob("accuracy*")) == []


async def test_nothing_but_the_label_is_taken_from_a_trace(lmedge, first_release):
    with contextlib.closing(TraceStore(DATA)) as store:
        before = list(stored_traces(store))
        assert any(trace.correct is not None for trace in before)
        await lmedge.run("forget", "--all", "--yes")
        assert list(stored_traces(store)) == [replace(trace, correct=None) for trace in before]


@pytest.mark.parametrize("by_tag", [False, True])
async def test_a_model_that_has_outlived_its_labels_is_removed(lmedge, first_release, by_tag):
    tag = max((await listed(lmedge))["labels"], key=lambda group: group["labels"])["model"]
    for path in DATA.glob("registry.sqlite3*"):
        path.unlink()
    assert ((await lmedge.run("forget", "stranger", "--yes"))[0], MODEL.exists()) == (1, True)
    assert ((await lmedge.run("forget", tag if by_tag else "--all", "--yes"))[0], MODEL.exists()) == (0, False)


async def test_a_training_under_way_cannot_bring_the_model_back_and_a_later_label_stays(lmedge):
    store_labels(("a", True, None), ("a", True, None))
    with training_lock(MODEL.parent):
        process = await lmedge.spawn("forget", "a", "--yes")
        await process.stdout.readuntil(b"Waiting for a training")
        fake_model()
        with contextlib.closing(TraceStore(DATA)) as store:
            store.label("req_0", False, "later")
    assert (await process.wait(), MODEL.exists(), labels_left()) == (0, False, [("a", "later")])


@pytest.mark.parametrize(
    ("arguments", "left"),
    [
        (("--all",), set()),
        (("a:1b",), {"b1", "b0"}),
        (("--run", "profile-1"), {"a2", "a0", "b0"}),
        (("a:1b", "--run", "profile-2"), {"a0", "a1", "b0", "b1"}),
        (("a:1b", "--run", "old"), {"a1", "a2", "b0", "b1"}),
    ],
)
async def test_the_profiler_will_ask_again(lmedge, arguments, left):
    entries = [
        Graded(f"{name[0]}:1b", name, True, "" if name[1] == "0" else f"profile-{name[1]}")
        for name in ("a0", "b0", "a1", "b1", "a2")
    ]
    store_labels(*((entry.digest, True, entry.run or None) for entry in entries), source="profile")
    with open_progress(DATA) as progress:
        for entry in (*entries, Timed("a:1b", "pi", "load", 1.0)):
            progress.add(entry)
    if "old" in arguments:
        [old] = {group["run"] for group in (await listed(lmedge))["labels"]} - {"profile-1", "profile-2"}
        arguments = (*arguments[:-1], old)
    code, output = await lmedge.run("forget", *arguments, "--yes")
    assert (code, f"progress: {5 - len(left)}." in output) == (0, True)
    with open_progress(DATA) as progress:
        assert {question for grades in progress.grades.values() for question in grades} == left
        assert progress.probes["pi", "a:1b"]["load"].load_s == 1


async def test_a_profile_under_way_stops_the_forgetting(lmedge):
    store_labels(("a", True, "profile-1"), source="profile")
    fake_model()
    with open_progress(DATA) as progress:
        progress.add(Graded("a", "q", True, "profile-1"))
        code, output = await lmedge.run("forget", "--all", "--yes")
    assert (code, "No label was forgotten" in output, len(labels_left()), MODEL.exists()) == (1, True, 1, True)


async def test_progress_of_a_newer_lmedge_is_left_as_it_is(lmedge):
    store_labels(("a", True, None))
    PROGRESS.write_text(saved := '{"version":99}\n{"type":"question","digest":"a","question":"q","correct":true}\n')
    code, output = await lmedge.run("forget", "--all", "--yes")
    assert (code, "from a newer LMEdge" in output, PROGRESS.read_text(), labels_left()) == (0, True, saved, [])


async def test_traces_that_only_their_labels_kept_are_warned_of(lmedge):
    write_labels("a.csv", [(f"Why {i}?", "m", 1) for i in range(3)])
    write_labels("b.csv", [(f"How {i}?", "m", "") for i in range(3)])
    Path("lmedge.yaml").write_text("registry: {max_traces: 5}")
    await lmedge.run("traces", "import", "a.csv", "b.csv")
    assert "will delete 1 of the traces" in (await lmedge.run("forget", "m", "--yes"))[1]
