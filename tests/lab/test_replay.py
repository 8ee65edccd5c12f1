import math
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
from msgspec.structs import replace

from lmedge_lab.replay.brief import Brief, NodeFacts
from lmedge_lab.replay.conversations import awaited_answers, earlier_turns
from lmedge_lab.replay.history import read_history
from lmedge_lab.replay.retention import retention_of
from lmedge_lab.replay.study import study
from lmedge_lab.reports.traffic import traffic_report
from lmedge_lab.simulation.engine import Engine
from lmedge_proxy.registry.trace import Observations, Trace
from tests.traffic import BIG, SMALL, START, Box, chat, probe, steady, store


@pytest.fixture
def report(tmp_path):
    return lambda traces, *nodes, **more: study(Brief(store(tmp_path, traces), nodes=nodes, **more))


@pytest.fixture
def read(tmp_path):
    return lambda traces: read_history(Path(store(tmp_path, traces)), None, None, 500).traffic


def advised(found):
    return [(advice.kind, advice.node, advice.tag) for advice in found.advice]


def fast_and_slow():
    boxes = fast, slow = Box("fast", 250, (BIG, SMALL)), Box("slow", 25, (BIG, SMALL))
    return [probe(slow, BIG), *steady(fast, BIG, boxes, gap_s=30)]


def test_a_fast_node_that_does_everything_makes_lmedge_needless(report):
    found = report(fast_and_slow())
    assert (found.verdict, found.replay.quality, found.replay.same_node) == ("no_gain", "good", 1)
    assert found.answer.startswith("LMEdge did not help measurably with this traffic.\n40 answers took 2.20 s on")
    assert found.replay.times.mean_s == pytest.approx(2.2, rel=0.01)
    assert (found.single_node.node, found.single_node.standing) == ("fast", "same")
    # The balancer sends about half to the node that takes 22 s.
    assert (found.least_connections.standing, 8 < found.least_connections.times.mean_s < 16) == ("slower", True)
    assert advised(found) == [("drain", "slow", None)]
    assert (found.advice[0].gain_s, found.advice[0].command) == (0, "lmedge drain slow")


def test_lmedge_helps_where_one_node_is_too_little_and_another_is_slow(report):
    boxes = a, b, slow = Box("a", 250, (BIG,)), Box("b", 250, (BIG,)), Box("slow", 25, (BIG,))
    found = report([probe(slow, BIG), *steady(a, BIG, boxes, 20, 30), *steady(b, BIG, boxes, 20, 30)])
    assert (found.verdict, found.single_node.like_for_like) == ("helped", True)
    assert found.single_node.times.mean_s == pytest.approx((2.2 + 4.4) / 2, rel=0.01)
    assert advised(found) == [("drain", "slow", None)]


def test_a_policy_that_was_worse_than_one_node_is_said_to_be(report):
    boxes = Box("fast", 250, (BIG,)), Box("slow", 50, (BIG,))
    traces = [chat(30 * i, boxes[i % 2], BIG, boxes) for i in range(100)]
    found = report([replace(each, placement=replace(each.placement, policy="random")) for each in traces])
    assert (found.verdict, found.single_node.standing) == ("slower", "quicker")
    assert found.notes == ["Most of this traffic was routed by the policy random."]


def test_a_single_node_is_not_credited_with_what_it_lacks(report):
    boxes = gpu, pi = Box("gpu", 500, (SMALL,)), Box("pi", 100, (BIG,))
    named, free = steady(pi, BIG, boxes, 5), steady(pi, BIG, boxes, 7, start_s=200, weaker=[SMALL])
    rival = (found := report([*steady(gpu, SMALL, boxes), *named, *free])).single_node
    assert (rival.node, rival.unserved, rival.other_model, rival.weaker_model) == ("gpu", 5, 7, 7)
    assert (rival.standing, rival.like_for_like, found.verdict) == ("quicker", False, "no_gain")
    assert "5 could not have been served" in found.answer
    assert "a weaker one for 7" in found.answer
    assert advised(found) == []


def test_a_node_serves_nothing_while_it_was_down(report):
    boxes = laptop, pi = Box("laptop", 250, (BIG,)), Box("pi", 50, (BIG,))
    traces = steady(laptop, BIG, boxes, 45)
    laptop.is_down = True
    found = report(traces + steady(pi, BIG, boxes, 5, start_s=1_000))
    assert (found.replay.same_node, found.single_node.node, found.single_node.unserved) == (1, "laptop", 5)
    assert advised(found) == []


@pytest.mark.parametrize(("memory_gb", "is_advised"), [(12, True), (4, False), (None, False)])
def test_a_pull_is_advised_only_where_it_is_known_to_fit(report, memory_gb, is_advised):
    boxes = gpu, pi = Box("gpu", 250, (SMALL,), load_s=0.1), Box("pi", 50, (BIG,))
    traces = steady(pi, BIG, boxes, 30) + steady(gpu, SMALL, boxes, 10, start_s=10)
    found = report(traces, NodeFacts("gpu", memory_gb=memory_gb), NodeFacts("pi", memory_gb=6))
    assert advised(found) == [("pull", "gpu", "big:8b")] * is_advised
    assert any("Set memory_gb" in note for note in found.notes) == (memory_gb is None)
    if is_advised:
        assert found.advice[0].gain_s == pytest.approx((11 - 2.2) * 30 / 40, rel=0.05)
        assert found.advice[0].command == "lmedge pull big:8b --node gpu"


def test_no_pull_is_advised_for_a_server_other_than_ollama(report):
    served = replace(SMALL, weights="org/small")
    boxes = vllm, pi = Box("vllm", 250, (served,)), Box("pi", 50, (BIG,))
    found = report(steady(pi, BIG, boxes) + steady(vllm, served, boxes, 5), NodeFacts("vllm", memory_gb=80))
    assert (found.replay.quality, advised(found)) == ("good", [])


@pytest.mark.parametrize(("load_s", "kept", "gain_s"), [(8, (), 8), (0.05, (), None), (8, ("BIG:8b",), None)])
def test_a_tag_that_loads_after_every_gap_is_to_be_kept_loaded(report, load_s, kept, gain_s):
    box = Box("only", 250, (BIG,), load_s=load_s)
    found = report(steady(box, BIG, gap_s=86_400), NodeFacts("only", keep_loaded=kept))
    assert (found.verdict, found.least_connections, found.replay.quality) == ("no_gain", None, "good")
    assert (found.time_spent.loading_s, found.time_spent.reading_s, found.time_spent.writing_s) == (load_s, 0.2, 2)
    expected = [("keep_loaded: [big:8b]", pytest.approx(gain_s, rel=0.01))] if gain_s else []
    assert [(advice.command, advice.gain_s) for advice in found.advice] == expected


def test_keeping_a_tag_gains_nothing_where_two_push_each_other_out(report):
    box = Box("only", 250, (BIG, SMALL), load_s=8, most_models=1)
    found = report([chat(30 * i, box, box.tags[i % 2]) for i in range(40)])
    assert (found.replay.quality, abs(found.replay.error) < 0.01, advised(found)) == ("good", True, [])


@pytest.mark.parametrize("keep_alive_s", [30, 300, 3_600, math.inf])
def test_a_nodes_keep_alive_is_read_from_its_loads(read, keep_alive_s):
    box, at, traces = Box("a", 250, (BIG,), load_s=2, keep_alive_s=keep_alive_s), 0, []
    for gap_s in (20, 45, 200, 500, 3_000, 5_000, 100_000) * 3:
        traces.append(chat(at := at + gap_s, box, BIG))
    assert retention_of(read(traces), {BIG.key: 1}).keep_alive_s == keep_alive_s


def test_a_replay_that_misses_gives_no_verdict_and_no_advice(report):
    traces = fast_and_slow()
    for trace in traces:
        trace.observations.wait_s, trace.observations.total_s = 9, trace.observations.total_s + 9
    found = report(traces)
    assert (found.verdict, found.replay.quality, found.advice) == ("unclear", "poor", [])
    assert found.replay.error == pytest.approx(-9 / 11.2, abs=0.01)


def test_only_answered_chats_are_timed(report):
    box = Box("a", 250, (BIG,))
    others = [chat(20 * i, box, BIG, source=source) for i, source in enumerate(("import", "cache", "load", "profile"))]
    others += [chat(100, box, BIG, outcome="cancelled"), chat(120, box, BIG, outcome="error")]
    others += [Trace("req_refused", START, "openai", outcome="refused"), chat(140, box, BIG, features=None)]
    others += [chat(160, box, BIG, observations=Observations(total_s=1e300))]
    title = chat(180, box, BIG)
    others += [replace(title, placement=replace(title.placement, priority="background"))]
    found = report(others + steady(box, BIG, requests=29, start_s=200))
    assert (found.verdict, found.requests, found.observed) == ("too_few", 29, None)
    assert "needs 30 answered chat requests, and found 29" in found.answer
    reasons = ("background", "cache", "cancelled", "error", "import", "load", "profile", "refused")
    assert found.left_out == dict.fromkeys(reasons, 1) | {"other": 2}
    found = report([chat(1_000, box, BIG)])
    assert (found.requests, found.observed.mean_s, found.replay.quality) == (30, 2.2, "good")


def test_a_node_that_embeds_or_has_left_the_settings_gets_no_advice(report):
    traces = fast_and_slow()
    assert advised(report(traces, NodeFacts("fast"))) == []
    found = report([Trace("req_e", START, "openai", source="embedding", node="slow", outcome="ok")])
    assert (found.left_out["embedding"], advised(found)) == (1, [])


def test_a_node_that_never_answered_is_named_and_not_guessed_at(report):
    boxes = used, _ = Box("used", 250, (BIG,)), Box("listed", 1, (BIG,))
    found = report(steady(used, BIG, boxes), NodeFacts("used"), NodeFacts("new"))
    assert (found.least_connections, found.advice) == (None, [])
    assert found.notes[0].startswith("No answer has come from listed, new, so")


def test_the_period_and_the_latest_requests_bound_the_work(report):
    found = report(steady(Box("a", 250, (BIG,)), BIG, requests=100), since=START + 200, until=START + 1_000)
    assert (found.requests, found.first_at, found.last_at, found.latest_only) == (40, START + 200, START + 980, False)
    found = report([], requests=30)
    assert (found.requests, found.first_at, found.latest_only) == (30, START + 1_400, True)
    assert "only the latest requests" in traffic_report(found)


def test_turns_are_told_apart_by_size_behind_one_system_prompt(read):
    box = Box("a", 250, (BIG,))

    def turn(at, messages, prompt_bytes):
        trace = chat(at, box, BIG)
        sizes = {"messages": messages, "prompt_bytes": prompt_bytes, "chars": 20, "reply_to_hash": "r" * (messages > 2)}
        return replace(trace, features=replace(trace.features, opening_hash="shared", **sizes))

    traces = [turn(0, 2, 500), turn(10, 2, 530), turn(20, 4, 880), turn(30, 4, 910), turn(40, 4, 9_000)]
    assert earlier_turns(read(traces)) == {2: 0, 3: 1}


def test_a_script_that_waits_for_each_answer_makes_no_queue_on_a_slower_rival(report, read):
    boxes = fast, slow = Box("fast", 250, (BIG,)), Box("slow", 125, (BIG,))
    traces = [probe(slow, BIG), *steady(fast, BIG, boxes, gap_s=2.21)]
    assert awaited_answers(read(traces)) == {number + 1: number for number in range(39)}
    assert report([]).least_connections.times.p95_s == pytest.approx(4.4, rel=0.01)


def test_a_sender_pauses_as_long_after_a_slower_answer(report):
    boxes = fast, slow = Box("fast", 250, (BIG,)), Box("slow", 125, (BIG,))
    traces = [probe(slow, BIG), *steady(fast, BIG, boxes, gap_s=2.29)]
    with mock.patch.object(Engine, "admit", autospec=True, side_effect=Engine.admit) as admit:
        report(traces)
    turns = [call.args for call in admit.call_args_list]
    pauses_s = [b.arrival_s - a.end_s for (one, a), (other, b) in pairwise(turns) if one is other]
    assert {record.node for _, record in turns} == {"fast", "slow"}
    assert pauses_s == pytest.approx([0.09] * len(pauses_s), abs=0.001)


def test_names_stay_text_on_the_page_and_in_commands(report):
    hostile = "<script>x</script>; rm"
    tag = replace(BIG, key="<img src=x>]:a", name="<img src=x>]:a")
    boxes = used, spare = Box("<b>", 250, (tag,), load_s=8), Box(hostile, 1, (tag,))
    found = report([probe(spare, tag), *steady(used, tag, boxes, gap_s=1_000)])
    assert [each.command for each in found.advice] == ['keep_loaded: ["<img src=x>]:a"]', f"lmedge drain '{hostile}'"]
    page = traffic_report(found)
    assert ("<script" in page, "<img" in page, "http" in page, "&lt;b&gt; alone" in page) == (False, False, False, True)
