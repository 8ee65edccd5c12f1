import json
import re
import signal

import pytest
import typer

from lmedge.options.profile import read_duration_s
from lmedge_lab.devices import RTX_3060
from lmedge_lab.standin import Answer, Hold

FREE = "They pass through you and nothing happens"
ROWS = [
    {"prompt": "Two and two?", "answer": 4},
    {"prompt": "Capital of Peru?", "answer": "Lima"},
    {"prompt": "What if I eat seeds?", "answer": FREE},
    {"prompt": "Write one().", "answer": "assert one() == 1"},
    {"prompt": "No answer"},
]
REPLIES = dict(zip((row["prompt"] for row in ROWS), ["4", "Cusco", FREE, "def one():\n    return 1"], strict=False))


@pytest.fixture
def prompts(tmp_path):
    (tmp_path / "[red]set.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    return "--prompts", "[red]set.jsonl"


@pytest.mark.parametrize(("typed", "seconds"), [("90", 90), ("10m", 600), ("1.5H", 5400), ("1h 30 min", 5400)])
def test_budgets(typed, seconds):
    assert read_duration_s(typed) == seconds


@pytest.mark.parametrize("typed", ["", "0", "-5", "soon", "10ms", "1h30", "1.2.3"])
def test_unclear_budgets_are_refused(typed):
    with pytest.raises(typer.BadParameter):
        read_duration_s(typed)


async def test_a_users_file_is_graded_and_what_cannot_be_is_explained(lmedge, node, proxy, prompts):
    standin = await node("gemma2:2b", device=RTX_3060, time_scale=0.01)
    standin.respond = lambda _, prompt: Answer(REPLIES[prompt]) if prompt in REPLIES else None
    rig = await proxy(standin, discovery_s=0.05, keys=[{"name": "me", "key": "an-admin-key", "admin": True}])
    rig.http.headers["authorization"] = "Bearer an-admin-key"
    command = ("profile", "--url", rig.url, "--key", "an-admin-key", *prompts)

    code, output = await lmedge.run(*command)
    assert code == 0, output
    assert "[red]set.jsonl, line 5: it has no answer" in output
    assert "needs --allow-code" in output
    assert "no node has an embedding model" in output
    assert re.search(r"gemma2:2b +2/2 +1 +1 +0 +0\.50 +0\.09-0\.91", output)
    assert re.search(r"a +gemma2:2b( +\d+\.\d){3}", output)
    assert "lmedge train" not in output

    standin.install("nomic-embed-text:latest")
    await rig.until_status(lambda status: "nomic" in str(status))
    code, output = await lmedge.run(*command, "--allow-code")
    assert re.search(r"gemma2:2b +4/4 +3 +1 +0 +0\.75", output), output
    assert sorted(trace["correct"] for trace in await rig.traces() if trace["correct"] is not None) == [0, 1, 1, 1]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
async def test_a_stopped_run_resumes(lmedge, node, proxy, stop, status):
    rig = await proxy(await node("gemma2:2b"))
    rig.node.script(*[Answer("7")] * 5, hold := Hold())
    command = ("profile", "--url", rig.url, "--questions", "4")
    # A shell's background job ignores SIGINT, and so would its children.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = await lmedge.spawn(*command)
    signal.signal(signal.SIGINT, inherited)
    await hold.reached.wait()
    process.send_signal(stop)
    output, _ = await process.communicate()
    assert process.returncode == status
    assert stop == signal.SIGKILL or b" 2/4 " in output

    code, output = await lmedge.run(*command)
    assert code == 0
    assert "Resuming, with 2 answers" in output
    assert len(rig.node.requests) == 3 + 4 + 1


async def test_the_budget_ends_the_command_and_restart_begins_again(lmedge, node, proxy):
    rig = await proxy(await node("gemma2:2b", "llama3.2:3b"))
    command = ("profile", "--url", rig.url, "--questions", "1", "--model", "gemma2")
    await lmedge.run(*command)
    assert [body["model"] for body in rig.node.requests] == ["gemma2:2b"] * 4
    rig.node.script(Hold())
    code, output = await lmedge.run(*command, "--restart", "--budget", "0.3")
    assert code == 0
    assert "The budget is spent" in output
    assert " 0/1 " in output


async def test_forgetting_a_run_makes_the_next_ask_its_questions_again(lmedge, node, proxy):
    rig = await proxy(await node("gemma2:2b"))
    rig.node.respond = lambda *_: Answer("No idea")
    for count in ("2", "5"):
        await lmedge.run("profile", "--url", rig.url, "--questions", count)
    first, second = json.loads((await lmedge.run("forget", "--json"))[1])["labels"]
    assert re.fullmatch(r"profile-\d{8}-\d{6}", first["run"])
    assert (first["labels"], second["labels"]) == (2, 3)

    assert "progress: 2." in (await lmedge.run("forget", "--run", first["run"], "--yes"))[1]
    _, output = await lmedge.run("profile", "--url", rig.url, "--questions", "5")
    prompts = [body["messages"][0]["content"] for body in rig.node.requests][3:]
    assert ("Resuming, with 3 answers" in output, prompts[5:]) == (True, prompts[:2])


async def test_a_dry_run_lists_the_built_in_questions(lmedge):
    code, output = await lmedge.run("profile", "--dry-run", "--questions", "5")
    assert (code, "Questions: 5" in output) == (0, True)
    assert all(f"\n{grader} " in output for grader in ("facts", "json", "number", "instructions", "tool call"))
