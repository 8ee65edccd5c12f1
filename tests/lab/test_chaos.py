"""Short runs of the real server under faults, and proof that each of their checks can fail."""

import asyncio
import json
import sys
from collections import Counter

import aiohttp
import pytest
from typer.testing import CliRunner

from lmedge_lab.benchmarks import __main__ as commands
from lmedge_lab.benchmarks.chaos import checks, kill
from lmedge_lab.benchmarks.chaos.burst import run_burst
from lmedge_lab.benchmarks.chaos.nodes import STEADY, Host
from lmedge_lab.benchmarks.chaos.replies import Ending, read_reply
from lmedge_lab.benchmarks.chaos.stage import left_over
from lmedge_lab.benchmarks.chaos.storm import run_storm
from lmedge_lab.benchmarks.chaos.visits import TAGS, Visit, expected_text, plan_visits
from lmedge_proxy.registry.trace import Failure, Trace
from tests.queueing import held
from tests.rig import until

TEXT, STREAMED, WHOLE = expected_text(1), Visit(1, stream=True), Visit(1, stream=False)
ERROR = json.dumps({"error": {"code": "node_error", "message": "It broke."}})


@pytest.mark.skipif(sys.platform != "linux", reason="they read /proc")
async def test_the_three_runs_keep_their_promises():
    # Side by side, since most of each is waiting. Stalls, and how much a kill loses, depend on the machine's speed.
    runs = run_storm(200, 0, stalls=False), run_burst(100), kill.run_kill(1, 0, most_gap_s=float("inf"))
    storm, burst, killed = await asyncio.gather(*runs)
    # So short a run is all warm-up.
    del storm.promises["memory and open files are flat"]
    assert (storm.broken, burst.broken, killed.broken) == ({}, {}, {})
    assert not [line for line in storm.figures if line.endswith(": none")]


def test_the_seed_fixes_the_requests():
    assert plan_visits(300, 1) == plan_visits(300, 1) != plan_visits(300, 2)


def chunk(text="", reason=None, **delta):
    return json.dumps({"choices": [{"delta": {"content": text, **delta}, "finish_reason": reason}]})


@pytest.mark.parametrize(
    ("events", "kind"),
    [
        ([chunk(TEXT), chunk(reason="stop"), "[DONE]"], "answer"),
        ([chunk(TEXT[:5]), ERROR], "error"),
        ([], "malformed"),
        ([chunk(TEXT[:5])], "malformed"),
        ([chunk(TEXT), chunk(reason="stop")], "malformed"),
        ([chunk(TEXT), "[DONE]"], "malformed"),
        ([chunk(TEXT, "stop"), chunk(reason="stop"), "[DONE]"], "malformed"),
        ([chunk(TEXT[:5]), chunk(TEXT, "stop"), "[DONE]"], "malformed"),
        ([chunk(expected_text(2), "stop"), "[DONE]"], "malformed"),
        ([chunk(role="assistant"), chunk(TEXT, "stop", role="assistant"), "[DONE]"], "malformed"),
        ([chunk(TEXT, "stop"), "[DONE]", ERROR], "malformed"),
        ([ERROR, ERROR], "malformed"),
    ],
)
def test_a_stream_is_one_answer_or_one_error(events, kind):
    assert read_reply(STREAMED, 200, "".join(f": waiting\n\ndata: {e}\n\n" for e in events).encode()).kind == kind


def test_a_whole_reply_is_the_right_text_or_says_why_not():
    cut = json.dumps({"choices": [{"message": {"content": TEXT[:-1]}, "finish_reason": "stop"}]})
    replies = [(200, cut), (500, "Internal Server Error"), (502, ERROR)]
    kinds = [read_reply(WHOLE, status, body.encode()).kind for status, body in replies]
    assert kinds == ["malformed", "malformed", "error"]


@pytest.mark.parametrize(
    ("visit", "had_tokens", "cut_short", "breaches"),
    [(STREAMED, True, 1, 0), (STREAMED, False, 4, 1), (WHOLE, False, 3, 1), (WHOLE, False, 4, 0)],
)
def test_which_failures_are_needless(visit, had_tokens, cut_short, breaches):
    endings = {visit: Ending("error", "broke", had_tokens)}
    excused = checks.out_of_retries(endings, Counter({1: cut_short}))
    assert len(list(checks.needless_failures(endings, excused))) == breaches


def trace(id="a", name=WHOLE.name, outcome="ok", **more):
    return Trace(id, 0, "openai", requested_model=name, outcome=outcome, **more)


@pytest.mark.parametrize(
    ("traces", "breaches"),
    [
        ([trace(), trace("c", None)], 0),
        ([trace("c", None)], 1),
        ([trace()], 1),
        ([trace(), trace("b"), trace("c", None)], 1),
        ([trace("b"), trace("c", None)], 1),
        ([trace(outcome="cancelled"), trace("c", None)], 1),
        ([trace(), trace("b", "first-9"), trace("c", None)], 1),
    ],
)
def test_a_trace_that_is_missing_doubled_or_wrong_is_found(traces, breaches):
    visits, endings = [WHOLE, Visit(2, True, leaves="uploading")], {WHOLE: Ending("answer", request_id="a")}
    assert len(list(checks.trace_faults(visits, endings, traces))) == breaches


async def test_a_slot_that_is_kept_or_exceeded_is_found(stack, proxy):
    host = Host("a", slots=1)
    rig = await proxy((await stack.enter_async_context(host.standin), {"slots": 2}))
    session = await stack.enter_async_context(aiohttp.ClientSession(rig.url))
    first, hold = await held(host.standin, rig.chat(model=TAGS[0]))
    assert await left_over(session, [host], limit_s=0) == ["1 running in the proxy", "1 running on a"]
    assert not list(checks.overfilled([host]))
    second = asyncio.create_task(rig.chat(model=TAGS[0]))
    await until(lambda: host.standin.active == 2)
    hold.release()
    await asyncio.gather(first, second)
    assert list(checks.overfilled([host])) == ["a had 2 at once, with 1 slots"]


async def test_a_client_that_does_not_read_is_not_flooded_when_its_prompt_is_counted(stack):
    host = Host("a", 1, [Visit(0, True, leaves="never reading")])
    await stack.enter_async_context(host.standin)
    session = await stack.enter_async_context(aiohttp.ClientSession(host.standin.url))
    body = {"model": TAGS[0], "prompt": "Hi", "stream": False, "options": {"seed": 0, "num_predict": 1}}
    async with session.post("/api/generate", json=body) as reply:
        assert (await reply.json())["eval_count"] == 1


def test_the_other_checks_can_fail(tmp_path):
    assert list(checks.wrongly_blamed([trace(retried=[Failure(504, "node_timeout", "silent", STEADY)])]))
    assert checks.log_faults("ok\nTraceback (most recent call last):\n")
    assert len(list(checks.growth([100, 200, 203, 206], [50, 50, 60, 70]))) == 2
    assert not list(checks.growth([100, 200, 201, 201], [10, 50, 50, 50]))
    assert kill.gap_s({"kept": 3, "lost": 2, "kept too": 1, "last": 0.1}, {"kept", "kept too"}) == 2
    (tmp_path / "registry").write_bytes(b"not a database" * 100)
    assert kill.integrity_faults(tmp_path / "registry")


def test_a_broken_promise_fails_the_command(monkeypatch):
    async def broken(*_):
        return checks.Findings(promises={"one trace each": ["first-1 has 2 traces"]})

    monkeypatch.setattr(commands, "run_storm", broken)
    result = CliRunner().invoke(commands.app, ["chaos"])
    assert (result.exit_code, "BROKEN (1): one trace each" in result.output) == (1, True)
