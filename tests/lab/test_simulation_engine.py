"""Whole runs, against queueing theory and times worked out by hand."""

import dataclasses
import math
from random import Random
from statistics import mean

import pytest

from lmedge_lab.simulation.engine import Engine
from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.measures import summarise
from lmedge_lab.simulation.outcomes import Outcome, Question, Source
from lmedge_lab.simulation.routing import POLICIES
from lmedge_lab.simulation.running import simulate
from lmedge_lab.simulation.solver_gap import compare
from lmedge_lab.simulation.workload import Conversation, Turn, Workload, make_workload
from lmedge_predictors.predictor import Predictor

# It loads in 2 s and decodes 10 tokens a second. Prefill takes next to no time.
BOX = "decode_gb_s: 10, prefill_rate: 1000000, load_gb_s: 0.5, tags: [m:1b]"


@pytest.fixture
def scenario(tmp_path):
    def read(*nodes, rest=""):
        path = tmp_path / "own.yaml"
        listed = ", ".join(f"{{name: n{i}, {BOX}, {node}}}" for i, node in enumerate(nodes or [""]))
        path.write_text(f"warm_up: 0\ntags: {{m:1b: {{file_gb: 1}}}}\nnodes: [{listed}]\n{rest}")
        return load_scenario(path)

    return read


def question(tokens=50, text="Why is the sky blue?"):
    return Question(text, "knowledge", {"m:1b": Outcome(tokens, True)})


def engine(scenario, *starts, asked=None, lte=()):
    conversations = tuple(Conversation(start, "user", (Turn(asked or question(), 0),)) for start in starts)
    return Engine(scenario, Workload(0, (), conversations), Predictor(), lte)


def test_one_node_agrees_with_m_g_1_theory(scenario):
    own, chance = scenario(rest="requests: 1500"), Random(0)
    # One text for all, so that no order of service can favour the short answers.
    source = Source("", [question(chance.randint(10, 90)) for _ in range(1500)], [], Predictor())
    run = Engine(own, make_workload(own, source, 0.08, seed=1), Predictor()).run()
    services = [each.outcomes["m:1b"].tokens / 10 for each in source.measured]
    load = 0.08 * mean(services)
    summary = summarise(run)
    assert summary.wait_s == pytest.approx(0.08 * mean(s * s for s in services) / (2 * (1 - load)), rel=0.15)
    assert summary.mean_s - summary.wait_s == pytest.approx(mean(services), rel=0.002)
    assert summary.utilisation["n0"] == pytest.approx(load, rel=0.06)


def test_a_request_that_waits_too_long_is_unserved_but_its_time_counts(scenario):
    run = engine(scenario("watts: 10", rest="routing: {max_wait_s: 8}"), 0, 0, 0).run()
    summary = summarise(run)
    assert sorted(record.end_s for record in run.records) == pytest.approx([7, 12, 17], abs=0.001)
    assert (summary.mean_s, summary.first_token_s) == pytest.approx((12, (2.1 + 7.1 + 12.1) / 3), abs=0.001)
    assert (summary.serving_ratio, summary.accuracy, summary.loads) == (2 / 3, 1, 1)
    assert summary.joules_per_request == pytest.approx(170 / 3, abs=0.01)


def test_a_node_that_goes_off_loses_begun_answers_and_hands_over_the_others(scenario):
    late = "off: [{from_s: 0, to_s: 1}]"
    [begun] = engine(scenario("off: [{from_s: 5}]", late), 0.5).run().records
    assert (begun.failure, begun.correct, begun.end_s) == ("connection_lost", False, 5)
    [moved] = engine(scenario("off: [{from_s: 3.5}]", late), 2).run().records
    assert (moved.failure, moved.node, moved.attempts) == (None, "n1", 2)
    assert moved.end_s == pytest.approx(3.5 + 7, abs=0.001)


def test_a_node_comes_back_cold_and_its_timetable_repeats(scenario):
    run = engine(scenario("off: [{from_s: 10, to_s: 20, every_s: 100}]"), 0, 15, 30, 50, 115).run()
    assert [bool(record.failure) for record in run.records] == [False, True, False, False, True]
    assert [record.loaded for record in run.records] == [True, False, True, False, False]
    assert summarise(run).serving_ratio == summarise(run).accuracy == 0.6


def test_a_tag_too_large_for_a_node_fails_whether_or_not_the_router_knows(scenario):
    [unknown] = engine(scenario("memory_gb: 0.5", rest="memory: unknown"), 0).run().records
    [known] = engine(scenario("memory_gb: 0.5"), 0).run().records
    assert (unknown.attempts, known.attempts) == (1, 0)
    assert unknown.failure
    assert known.failure


def test_bytes_take_time_on_a_fixed_link_and_on_a_trace(scenario):
    sent = len("<|user|>\nWhy is the sky blue?<|end|>\n<|assistant|>\n") + int(49 * 3.6)
    [fixed] = engine(scenario("bandwidth_mbps: 0.008"), 0).run().records
    [traced] = engine(scenario("lte: true"), 0, lte=[(0.004, 0.004)]).run().records
    assert (fixed.end_s, traced.end_s) == pytest.approx((7 + sent / 1000, 7 + sent / 500), abs=0.001)


def test_a_title_that_a_chat_preempts_starts_again(scenario):
    turns = (Turn(question(), 0), Turn(question(text="And at night?"), 0.5))
    run = Engine(scenario(), Workload(0, (), (Conversation(0, "ann", turns, title_tokens=10),)), Predictor()).run()
    _, title, second = run.records
    assert (title.attempts, title.preemptions, title.failure) == (2, 1, None)
    assert (second.end_s, title.end_s) == pytest.approx((7.5 + 5, 7.5 + 5 + 1), abs=0.001)


def test_a_policy_that_never_places_does_not_hang_the_run(scenario, monkeypatch):
    own = engine(scenario(), 0)
    monkeypatch.setattr(own.router, "epoch", lambda *_: [])
    monkeypatch.setattr(own.router, "next_epoch_at", lambda now: now + 10)
    summary = summarise(own.run())
    assert (summary.failures, summary.mean_s, summary.serving_ratio) == ({"never_placed": 1}, None, 0)


def test_a_conversation_carries_its_history_and_asks_for_a_title(scenario):
    turns = (Turn(question(), 0), Turn(question(text="And at night?"), 20))
    run = Engine(scenario(), Workload(0, (), (Conversation(0, "ann", turns, title_tokens=10),)), Predictor()).run()
    first, title, second = run.records
    assert [message.text for message in second.request.messages] == [first.question.text, first.answer, "And at night?"]
    assert (title.arrival_s, second.arrival_s) == pytest.approx((7, 27), abs=0.001)
    assert (title.background, summarise(run).requests) == (True, 2)
    assert summarise(run).title_mean_s == pytest.approx(1, abs=0.001)


def test_a_prompt_longer_than_the_router_thought_gets_a_larger_window(scenario):
    [record] = engine(scenario(), 0, asked=question(text=" international" * 1200)).run().records
    assert (record.attempts, record.window, record.failure) == (2, 8192, None)
    assert record.timings.prompt_tokens == math.ceil((14 * 1200 + 31) / 3.6)


def test_a_seed_fixes_the_run_and_every_policy_meets_the_same_requests():
    home = dataclasses.replace(load_scenario("home"), requests=12, warm_up=1)
    runs = [simulate(home, policy, seed=3) for policy in POLICIES]
    asked = [[(record.arrival_s, record.question) for record in run.records] for run in runs]
    assert all(each == asked[0] for each in asked)
    assert [simulate(home, policy, seed=3).records for policy in POLICIES] == [run.records for run in runs]
    assert simulate(home, seed=4).records[0].arrival_s != asked[0][0][0]


def test_the_router_is_not_shown_which_answers_are_right():
    home = dataclasses.replace(load_scenario("home"), requests=20, warm_up=1)
    texts = [f"What is {i} times {i + 7}?" for i in range(30)]
    placed = []
    for correct in (True, False):
        questions = [Question(text, "maths", {t.name: Outcome(80, correct) for t in home.tags}) for text in texts]
        source = Source("", questions[10:], questions[:10], Predictor())
        run = Engine(home, make_workload(home, source, 0.3, 0), source.predictor()).run()
        placed.append([(record.node, record.tag, record.end_s) for record in run.records])
    assert placed[0] == placed[1]


def test_the_papers_heuristic_loses_to_the_exact_program_by_giving_the_fast_node_the_short_answer(scenario):
    own = scenario("", "")
    fast, slow = own.machines
    slow = dataclasses.replace(slow, device=dataclasses.replace(slow.device, decode_gb_s=1))
    own = dataclasses.replace(own, machines=(fast, slow))
    asked = [question(text=f"Write a story of {words} words.") for words in (100, 1000)]
    source = Source("", asked, [question()], Predictor())
    [one, two] = compare(own, source, sizes=(1, 2))
    assert (one.gap, one.proved, two.paper_served, two.bilp_served, two.proved) == (0, True, 2, 2, True)
    short, long = 10 + 135, 10 + 1350
    assert two.gap == pytest.approx((short + 10 * long) / (10 * short + long) - 1, rel=0.1)


def test_fixed_epochs_wait_for_the_boundary(scenario):
    [record] = engine(scenario(rest="routing: {policy: paper}"), 3).run().records
    assert (record.wait_s, record.end_s) == pytest.approx((7, 17), abs=0.001)


def test_polls_go_on_while_a_failed_load_is_remembered_whatever_the_rounding(scenario):
    for rest_s in (1261.1, 1200.1, 1234.4, 1299.8):
        own = engine(scenario("memory_gb: 0.5", rest="memory: unknown\nrouting: {epoch_s: 0.3}"), *range(0, 2_000, 250))
        assert [record.attempts for record in own.run(rest_s).records][::7] == [1, 1]
