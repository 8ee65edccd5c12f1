"""A batch's journal and output after a crash at any step, and its pace. No server is needed."""

import contextlib
import json
import random
from pathlib import Path

import pytest

from lmedge.batching.choosing import RowOptions, job_for
from lmedge.batching.job import Problem, Reply
from lmedge.batching.journal import Journal, Result
from lmedge.batching.output import Output
from lmedge.batching.pacing import Pace
from lmedge.batching.preparing import prepare
from lmedge.failure import CommandError

INPUT, OUTPUT, LINES = Path("in.jsonl"), Path("out.jsonl"), 12
ANSWER = json.dumps({"model": "m", "choices": [{"message": {"content": "Yes"}}]}).encode()


class Crash(BaseException):
    pass


@pytest.fixture(params=["rows", "requests"])
def kind(request):
    body = {"model": "m", "messages": [{"role": "user", "content": "Hi"}]}
    more = {"prompt": "Hi"} if request.param == "rows" else {"url": "/v1/chat/completions", "body": body}
    INPUT.write_text("".join(json.dumps({"custom_id": number, **more}) + "\n" for number in range(LINES)))
    return request.param


def run(chance, failing=(), retry_failed=False):
    """Ends the pending lines in a random order, and returns how many there were."""
    job = job_for(INPUT, None, None, RowOptions(*[None] * 6), OUTPUT)
    with contextlib.closing(Journal(Path("out.jsonl.progress"))) as journal:
        output = Output(OUTPUT, journal, job.keeps_order)
        prepare(INPUT, job, journal, output, False, retry_failed, lambda: None)
        chance.shuffle(pending := journal.pending(1, 0))
        for line in pending:
            problem = Problem("x", "It failed.") if line.number in failing else None
            record, _ = job.record(line.own, Reply(200, "", ANSWER, problem))
            journal.save([Result(line.number, problem and problem.message, "m", "a", 1, 1, record)], [])
            output.write()
    return len(pending)


def assert_whole(kind):
    rows = [json.loads(line) for line in OUTPUT.read_text().splitlines()]
    found = [row["custom_id"] for row in rows]
    assert (found if kind == "rows" else sorted(found)) == list(range(LINES))
    assert [row["error"] for row in rows] == [None] * LINES


@pytest.mark.parametrize("seed", range(12))
def test_each_line_is_written_once_whichever_steps_are_cut_short(kind, seed, monkeypatch):
    chance, transaction = random.Random(seed), Journal.transaction

    @contextlib.contextmanager
    def crashing(journal):
        with transaction(journal) as db:
            yield db
            if chance.random() < 0.15:
                raise Crash

    monkeypatch.setattr(Journal, "transaction", crashing)
    for options in ({"failing": {2, 7}}, {"retry_failed": True}):
        while True:
            with contextlib.suppress(Crash):
                run(chance, **options)
                break
    assert_whole(kind)


def test_lines_that_the_output_has_lost_run_again(kind):
    run(chance := random.Random(0))
    lines = OUTPUT.read_bytes().splitlines(keepends=True)
    OUTPUT.write_bytes(b"".join(lines[:9]) + lines[9][:10])
    assert run(chance) == 3
    assert_whole(kind)
    assert OUTPUT.read_bytes().startswith(b"".join(lines[:9]))


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data + b"My note\n",
        lambda data: data.replace(b"Yes", b"Yep", 1),
        lambda data: b"No".join(data.rsplit(b"Yes", 1)),
        lambda data: b"Mine",
    ],
)
def test_an_output_that_was_edited_is_left_alone(kind, edit):
    run(chance := random.Random(0))
    OUTPUT.write_bytes(edited := edit(OUTPUT.read_bytes()))
    with pytest.raises(CommandError, match="is not as this batch left it"):
        run(chance)
    assert OUTPUT.read_bytes() == edited


@pytest.mark.parametrize("slots", [1, 8, 300])
def test_the_lines_under_way_grow_to_fill_any_cluster_and_leave_a_queue(slots):
    pace = Pace()
    for now in range(5_000):
        pace.sending = pace.wanted(models=1) - 1
        pace.note_answer(wait_s=max(pace.sending + 1 - slots, 0) / slots, run_s=1, now=now)
    assert pace.wanted(models=1) - slots == pytest.approx(96, abs=3)


def test_a_server_that_refuses_is_asked_by_one_line_at_a_time_and_a_keys_limit_is_kept_to():
    pace = Pace()
    pace.note_refusal(is_limit=False, retry_after_s=3, now=0)
    assert [pace.may_send(now) for now in (2.9, 3)] == [False, True]
    pace.sending = 1
    assert not pace.may_send(100)

    pace.sending = 4
    pace.note_refusal(is_limit=True, retry_after_s=2, now=100)
    pace.note_answer(0, 1, now=110)
    assert not pace.may_send(110)
    pace.note_answer(0, 1, now=131)
    assert pace.may_send(131)
