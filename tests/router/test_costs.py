"""Where the default policy sends a ticket. M decodes a token in 2 / gb_s seconds."""

import pytest

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_predictors.observation import Observation, Timings
from lmedge_router.costing.remaining import remaining_s
from lmedge_router.costing.scoring import scored_candidates
from lmedge_router.plan import forecast, hopeless, plan
from lmedge_router.state.changes import Down, LoadedListed, Observed, TagsListed, TooLarge
from tests.builders import make_cluster, make_tag, make_ticket, placed, running
from tests.router.playing import ends_at, play, turn

M, SMALL, LARGE = make_tag(), make_tag("small", gb=1, billions=1), make_tag("large", gb=5, billions=8)


def node(name, gb_s=100, tags=(M,), **more):
    return {"name": name, "tags": list(tags), "gb_s": gb_s, "resident": tags, "load_gb_s": 1} | more


def test_a_fast_node_that_is_sometimes_off_gets_the_work_whenever_it_is_on():
    cluster = make_cluster(node("always", 40), node("desktop", 400, resident=(), load_gb_s=0.1))
    desktop = cluster.nodes["desktop"]
    for hour, on in enumerate([True, False, True, False, True]):
        if on:
            cluster.apply(desktop, TagsListed([*desktop.tags.values()]), 0)
        else:
            cluster.apply(desktop, Down("is off"), 0)
        tickets = [make_ticket(f"{hour}-{i}", arrival=hour * 3_600 + i * 30) for i in range(5)]
        assert {p.node for p in play(cluster, tickets)} == {"desktop" if on else "always"}


def test_a_node_is_not_thought_slow_because_its_answers_were_long():
    cluster = make_cluster(*({"name": name, "tags": [M], "resident": [M]} for name in ("brief", "wordy")))
    for name, tokens, tokens_s in (("brief", 40, 20), ("wordy", 4_000, 25)):
        timings = Timings(answer_tokens=tokens, decode_s=tokens / tokens_s)
        cluster.apply(cluster.nodes[name], Observed([Observation(features_of("Hello"), M, timings)] * 5), 0)
    assert placed([make_ticket()], cluster) == {"t": ("m", "wordy")}


@pytest.mark.parametrize(("left_s", "where"), [(1, {}), (60, {"t": ("m", "cold")})])
def test_a_busy_warm_node_against_a_cold_idle_one(left_s, where):
    cluster = make_cluster(node("warm"), node("cold", resident=(), load_gb_s=0.4))
    first = running(cluster, make_ticket("first", answer_tokens=50 * (left_s + 1), prompt_tokens=1))
    assert first[0].node == "warm"
    assert placed([make_ticket(arrival=1)], cluster, first, now=1) == where


def test_a_waiting_request_takes_whichever_slot_frees_first():
    cluster = make_cluster(node("a"), node("b"))
    short, long = running(cluster, make_ticket("short"), make_ticket("long", answer_tokens=1_000))
    assert placed([make_ticket()], cluster, [short, long], now=1) == {}
    assert placed([make_ticket()], cluster, [short], now=1.2) == {"t": ("m", long.node)}


def test_it_waits_for_a_fast_node_until_the_queue_there_is_too_long():
    cluster = make_cluster(node("fast", 200), node("slow", 20))
    assert placed([make_ticket(str(i)) for i in range(5)], cluster) == {"0": ("m", "fast")}
    assert {node for _, node in placed([make_ticket(str(i)) for i in range(15)], cluster).values()} == {"fast", "slow"}


def test_it_stops_waiting_for_an_answer_that_goes_on_and_on():
    cluster = make_cluster(node("fast", 200), node("slow", 20))
    first = running(cluster, make_ticket("first"))
    assert placed([make_ticket()], cluster, first, now=2) == {}
    assert placed([make_ticket()], cluster, first, now=30) == {"t": ("m", "slow")}


def test_nobody_waits_long_for_a_node_that_is_only_assumed_fast():
    cluster = make_cluster(node("known", 20), {"name": "new", "tags": [M]})
    first = running(cluster, make_ticket("first"))
    assert first[0].node == "new"
    assert placed([make_ticket()], cluster, first, now=4) == {"t": ("m", "known")}


def test_a_streams_own_pace_corrects_how_long_it_has_left():
    (placement,) = running(make_cluster(node("a")), make_ticket(prompt_tokens=0))
    assert [remaining_s(placement, now, 50) for now in (0, 1, 2, 10)] == pytest.approx([2, 1, 1, 5])
    assert remaining_s(placement, 1, 5) == pytest.approx(19)


def test_a_ticket_that_has_a_choice_leaves_the_fast_node_to_those_that_have_none():
    cluster = make_cluster(node("fast", 200, (M, SMALL)), node("slow", 25, (SMALL,)))
    free, bound = make_ticket("free", {"small": 0.8}), [make_ticket(str(i)) for i in range(12)]
    assert placed([free], cluster) == {"free": ("small", "fast")}
    assert placed([free, *bound], cluster) == {"free": ("small", "slow"), "0": ("m", "fast")}


def test_a_size_that_failed_to_load_is_left_alone_for_a_while_unless_there_is_no_other():
    cluster = make_cluster(node("a", tags=(SMALL, LARGE, make_tag("larger", gb=9)), resident=()))
    either, a = make_ticket(accuracy={"small": 0.5, "large": 0.8, "larger": 0.9}), cluster.nodes["a"]
    cluster.apply(a, TooLarge(LARGE, 4_096), 0)
    for now, tag in ((0, "small"), (299, "small"), (300, "larger")):
        cluster.apply(a, LoadedListed(None), now)
        assert placed([either], cluster) == {"t": (tag, "a")}
        assert placed([make_ticket(accuracy={"large": 0.8})], cluster) == {"t": ("large", "a")}


def test_a_laptop_does_not_swap_on_every_message_or_wait_on_the_oversized_model():
    sizes = {"1b": 1.3, "3b": 2, "4b": 2.6, "7b": 4.1, "8b": 4.9, "70b": 43}
    tags = [make_tag(name, gb, float(name[:-1])) for name, gb in sizes.items()]
    cluster = make_cluster(node("laptop", 80, tags, resident=(), memory_gb=8))
    easy = dict(zip(sizes, (0.93, 0.95, 0.96, 0.97, 0.97, 0.99), strict=True))
    hard = dict(zip(sizes, (0.2, 0.4, 0.5, 0.55, 0.65, 0.9), strict=True))
    tickets = [make_ticket(str(i), (hard, easy)[i % 2], arrival=20 * i) for i in range(20)]
    started = play(cluster, tickets, holds=1)
    assert {p.tag for p in started[::2]} == {"8b"}
    # One swap shows that the laptop holds only one.
    assert [p.tag for p in started if p.cold] == ["8b", "1b", "8b"]


def test_a_second_model_does_not_start_beside_a_running_one_on_a_node_that_holds_one():
    cluster = make_cluster(node("a", tags=(M, SMALL), resident=(), slots=2))
    play(cluster, [make_ticket("x", {"small": 1}), make_ticket("y", arrival=9)], holds=1)
    first = running(cluster, make_ticket("first"), now=20)
    assert placed([make_ticket(accuracy={"small": 1}, arrival=20)], cluster, first, now=20) == {}


@pytest.mark.parametrize(("earlier_tokens", "where"), [(3_000, ("m", "slow")), (20, ("m", "fast"))])
def test_a_conversation_stays_while_its_cache_makes_that_cheaper(earlier_tokens, where):
    cluster = make_cluster(node("slow", 80, prefill_tokens_s=200), node("fast", 100, prefill_tokens_s=250))
    opening = "x" * 4 * earlier_tokens
    play(cluster, [turn("1", opening, node="slow")])
    tokens = {"prompt_tokens": earlier_tokens + 20, "arrival": 30}
    assert placed([turn("2", opening, "answer", "why?", **tokens)], cluster, now=30) == {"2": where}
    assert placed([turn("2", opening + "!", "answer", "why?", **tokens)], cluster, now=30) == {"2": ("m", "fast")}


def test_a_conversation_keeps_its_tag_until_another_takes_the_cache():
    cluster = make_cluster(node("a", tags=(M, SMALL), prefill_tokens_s=100))
    play(cluster, [turn("1", "x" * 8_000)])
    second = turn("2", "x" * 8_000, "answer", "why?", accuracy={"m": 0.8, "small": 0.8}, prompt_tokens=2_000)
    (kept,) = plan([second], cluster.view(), 30)
    assert (kept.tag, kept.chosen.cost.prefill_s) == ("m", pytest.approx(0.04, abs=0.01))
    play(cluster, [turn("other", "y", arrival=40)])
    assert placed([second], cluster, now=60) == {"2": ("small", "a")}


def test_a_tool_call_round_trip_never_changes_model_while_any_node_can_run_it():
    cluster = make_cluster(node("a", 20, (SMALL,)), node("b", 400, (LARGE,)))
    result = make_ticket(accuracy={"small": 0.1, "large": 0.9}, tag="small")
    assert placed([result], cluster) == {"t": ("small", "a")}
    assert placed([result], cluster, running(cluster, make_ticket("long", {"small": 1}, answer_tokens=3_000))) == {}
    cluster.apply(cluster.nodes["a"], Down("is off"), 0)
    assert placed([result], cluster) == {"t": ("large", "b")}


@pytest.mark.parametrize(
    ("deadline", "max_theta", "tag"),
    [(6, 1, "large"), (3, 0, None), (3, 0.3, "m"), (3, 1, "m"), (1.5, 0.3, None), (1.5, 1, "small"), (0.5, 1, None)],
)
def test_a_deadline_lowers_accuracy_only_as_far_as_it_must_and_may(deadline, max_theta, tag):
    cluster = make_cluster(node("a", tags=(SMALL, M, LARGE)))
    ticket = make_ticket(accuracy={"small": 0.3, "m": 0.6, "large": 0.8}, deadline=deadline, max_theta=max_theta)
    made = plan([ticket], cluster.view(), 0)
    assert [(p.tag, p.below_theta) for p in made] == ([(tag, tag != "large")] if tag else [])
    assert [estimate.ticket for estimate in hopeless([ticket], cluster.view(), 0)] == ([] if tag else [ticket])


def test_a_deadline_counts_the_queue_and_goes_ahead_of_tickets_that_have_none():
    cluster = make_cluster(node("a"))
    tickets = [make_ticket(str(i), prompt_tokens=0, deadline=7) for i in range(4)]
    tickets.append(make_ticket("short", answer_tokens=10))
    assert [(q.ticket.id, q.wait_s.item()) for q in hopeless(tickets, cluster.view(), 0)] == [("3", pytest.approx(6))]
    assert max(map(ends_at, play(cluster, [*tickets[:3], tickets[4]])[:3])) <= 7


@pytest.mark.parametrize(("weight", "where"), [(0, "gpu"), (0.005, "gpu"), (0.02, "mac")])
def test_an_energy_weight_trades_time_for_joules(weight, where):
    """1 s and 250 J against 3 s and 60 J: even at 2 / 190 s a joule."""
    cluster = make_cluster(node("gpu", 200, watts=250), node("mac", 200 / 3, watts=20), energy_weight=weight)
    (chosen,) = plan([make_ticket(prompt_tokens=0)], cluster.view(), 0)
    assert (chosen.node, chosen.chosen.cost.energy_s) == (where, pytest.approx(weight * {"gpu": 250, "mac": 60}[where]))


def test_a_node_that_names_no_power_does_not_look_free():
    cluster = make_cluster(node("gpu", 200, watts=250), node("unknown", 100), energy_weight=1)
    assert placed([make_ticket()], cluster) == {"t": ("m", "gpu")}


def test_a_forecast_counts_the_tickets_ahead_and_its_costs_add_up():
    cluster = make_cluster(node("a"), node("b", 1))
    ahead = [make_ticket(str(i), prompt_tokens=0) for i in range(3)]
    best, other = scored_candidates(forecast(make_ticket(prompt_tokens=0, answer_tokens=150), ahead, cluster.view(), 0))
    assert (best.node, best.cost.wait_s, best.cost.total_s, best.blocked) == ("a", 6, 9, "no slot is free")
    assert (other.node, other.cost.total_s, other.blocked) == ("b", 300, None)


def test_a_size_that_failed_to_load_twice_is_refused_for_a_minute():
    cluster = make_cluster(node("a", resident=()))
    a = cluster.nodes["a"]
    cluster.apply(a, TooLarge(M, 4_096), 0)
    cluster.apply(a, TooLarge(M, 4_096), 10)
    for now, where in ((69, {}), (70, {"t": ("m", "a")})):
        cluster.apply(a, LoadedListed(None), now)
        assert placed([make_ticket()], cluster) == where
