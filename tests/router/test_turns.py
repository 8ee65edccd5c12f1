"""Whose turn it is under the default policy, and what background work may do. An answer of 100 tokens takes 2 s."""

import pytest

from lmedge_predictors.features.prefixes import Prefix
from lmedge_router.plan import forecast, plan
from lmedge_router.state.changes import Running
from tests.builders import make_cluster, make_tag, make_ticket, placed, running
from tests.router.playing import play

M, SMALL, OTHER = make_tag(), make_tag("small", gb=1, billions=1), make_tag("other")


def node(name="a", gb_s=100, tags=(M,), **more):
    return {"name": name, "tags": list(tags), "gb_s": gb_s, "resident": tags, "load_gb_s": 0.4} | more


def background(id="title", **more):
    return make_ticket(id, **{"priority": "background", "preemptible": True, "answer_tokens": 30} | more)


def starts(cluster, tickets, **options):
    return {p.ticket_id: p.at for p in play(cluster, tickets, **options)}


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        pytest.param({"arrival": 199}, {}, id="arrival breaks a tie"),
        pytest.param({"answer_tokens": 99}, {"arrival": 199}, id="the shortest"),
        pytest.param({"answer_tokens": 900}, {"priority": "background"}, id="priority beats length"),
        pytest.param({"answer_tokens": 900}, {"priority": "background", "arrival": 0}, id="and age"),
        pytest.param({"arrival": 49, "answer_tokens": 1_500}, {}, id="overdue"),
        pytest.param({"deadline": 230, "answer_tokens": 900}, {}, id="a near deadline"),
        pytest.param({}, {"deadline": 9_000, "answer_tokens": 900}, id="but not a far one"),
    ],
)
def test_order(winner, loser):
    tickets = [make_ticket(name, **{"arrival": 200} | more) for name, more in (("loser", loser), ("winner", winner))]
    assert set(placed(tickets, make_cluster(node()), now=200)) == {"winner"}


def test_interleaved_requests_for_three_models_are_grouped():
    cluster = make_cluster(node(tags=(M, SMALL, OTHER), resident=()))
    tickets = [make_ticket(str(i), {("m", "small", "other")[i % 3]: 1}, arrival=i / 100) for i in range(24)]
    assert sum(p.cold for p in play(cluster, tickets, holds=1)) == 3


def test_a_backlog_for_three_models_stays_grouped_when_all_of_it_is_overdue():
    cluster = make_cluster(node(tags=(M, SMALL, OTHER), resident=()), max_wait_s=20)
    tickets = [make_ticket(str(i), {("m", "small", "other")[i % 3]: 1}, arrival=i / 100) for i in range(150)]
    assert sum(p.cold for p in play(cluster, tickets, holds=1)) < 20


@pytest.mark.parametrize(("max_wait_s", "within_s"), [(300, 130), (30, 30)])
def test_rare_models_wait_a_bounded_time_behind_a_steady_one(max_wait_s, within_s):
    cluster = make_cluster(node(tags=(M, SMALL, OTHER), resident=[M]), max_wait_s=max_wait_s)
    steady = [make_ticket(str(i), arrival=2.0 * max(i - 2, 0)) for i in range(200)]
    rare = [make_ticket(name, {name: 1}, arrival=1) for name in ("small", "other")]
    at = starts(cluster, [*steady, *rare], holds=1)
    assert 10 < at["small"] < within_s
    assert 10 < at["other"] < within_s


@pytest.mark.parametrize(("tokens", "within_s"), [(400, 85), (1_500, 155)])
def test_a_long_request_is_not_starved_by_short_ones(tokens, within_s):
    short = [make_ticket(str(i), arrival=2.0 * max(i - 2, 0)) for i in range(200)]
    assert 10 < starts(make_cluster(node()), [*short, make_ticket(answer_tokens=tokens, arrival=1)])["t"] < within_s


@pytest.mark.parametrize("count", [2, 6])
def test_on_a_fast_node_a_few_longer_requests_wait_in_proportion_to_their_length(count):
    short = [make_ticket(str(i), arrival=0.1 * max(i - 2, 0)) for i in range(400)]
    long = [make_ticket(f"long {i}", answer_tokens=200, arrival=0.05) for i in range(count)]
    at = starts(make_cluster(node(gb_s=2_000)), [*short, *long])
    assert 0.8 < max(at[ticket.id] for ticket in long) < 3


def test_under_overload_short_requests_do_not_queue_behind_every_old_one():
    long = [make_ticket(str(i), answer_tokens=500) for i in range(60)]
    assert starts(make_cluster(node()), [*long, make_ticket(arrival=300)])["t"] < 360


@pytest.mark.parametrize("arrival", [0.5, 200], ids=["at once", "when the flood is overdue"])
@pytest.mark.parametrize(
    ("flooder", "other"),
    [
        pytest.param(lambda i: {"owner": "a"}, {"owner": "b"}, id="by key"),
        pytest.param(lambda i: {"user": "a"}, {"user": "b"}, id="by user"),
        pytest.param(lambda i: {"owner": "a", "user": str(i)}, {"owner": "b"}, id="claiming many users"),
    ],
)
def test_one_users_500_requests_do_not_hold_up_anothers_one(flooder, other, arrival):
    cluster = make_cluster(node())
    flood = [make_ticket(str(i), **flooder(i)) for i in range(500)]
    cluster.history.observe(running(cluster, flood[0]), 0)
    cluster.history.observe(running(cluster, flood[1], now=arrival - 0.5), arrival - 0.5)
    now = arrival + 1.5
    cluster.history.observe([], now)
    assert set(placed([*flood[2:], make_ticket(answer_tokens=200, arrival=arrival, **other)], cluster, now=now)) == {
        "t"
    }


def test_two_users_with_backlogs_share_the_node():
    tickets = [
        make_ticket(f"{user}{i}", user=user, answer_tokens=n) for user, n in (("a", 50), ("b", 100)) for i in range(40)
    ]
    first = [p.ticket_id[0] for p in play(make_cluster(node()), tickets)[:30]]
    assert (first.count("a"), first.count("b")) == (20, 10)


def test_background_work_does_not_take_a_slot_that_a_chat_is_waiting_to_use():
    cluster = make_cluster(node(slots=2))
    first = running(cluster, make_ticket("first"))
    assert set(placed([background()], cluster, first)) == {"title"}
    assert placed([background(), make_ticket("needs a reload", prompt_tokens=6_000)], cluster, first) == {}


@pytest.mark.parametrize(("now", "where"), [(10, "slow"), (400, "fast")])
def test_background_work_avoids_wiping_a_live_conversations_cache(now, where):
    cluster = make_cluster(node("fast", 200), node("slow", 20))
    assert play(cluster, [make_ticket(prefixes=(Prefix("abc", 1),))])[0].node == "fast"
    assert placed([background(arrival=now)], cluster, now=now) == {"title": ("m", where)}


def test_background_work_prefers_a_resident_model_to_loading_another():
    cluster = make_cluster(node(gb_s=10, tags=(M, SMALL), resident=[M], load_gb_s=2))
    accuracy = {"m": 0.97, "small": 0.93}
    play(cluster, [make_ticket()])
    assert placed([background(accuracy=accuracy)], cluster, now=30) == {"title": ("m", "a")}
    assert placed([make_ticket(accuracy=accuracy, answer_tokens=30)], cluster, now=30) == {"t": ("small", "a")}


@pytest.mark.parametrize(
    ("title", "setup", "displaces"),
    [
        pytest.param({}, {}, [("title",)], id="the only slot"),
        pytest.param({"preemptible": False}, {}, [], id="only once"),
        pytest.param({}, {"resident": ()}, [], id="never during a load"),
        pytest.param({"prompt_tokens": 6_000}, {}, [], id="nor during a reload"),
        pytest.param({}, {"slots": 2}, [()], id="nor with a slot to spare"),
    ],
)
def test_a_chat_displaces_background_work(title, setup, displaces):
    cluster = make_cluster(node(**setup))
    first = running(cluster, background(**title))
    assert [p.displaces for p in plan([make_ticket()], cluster.view(first), 0.1)] == displaces
    assert not any(p.displaces for p in plan([background("another")], cluster.view(first), 0.1))


def test_background_work_is_displaced_as_soon_as_its_load_ends():
    cluster = make_cluster(node(resident=()))
    first = running(cluster, background())
    cluster.apply(cluster.nodes["a"], Running(M, 4_096), 0)
    assert [(p.displaces, p.cold) for p in plan([make_ticket()], cluster.view(first), 5)] == [(("title",), False)]


@pytest.mark.parametrize(("gb_s", "where", "displaces"), [(100, "b", ()), (10, "a", ("title",))])
def test_a_chat_takes_an_idle_node_instead_if_that_is_as_good(gb_s, where, displaces):
    cluster = make_cluster(node("a"), node("b", gb_s))
    first = running(cluster, background(node="a"))
    assert [(p.node, p.displaces) for p in plan([make_ticket()], cluster.view(first), 0.1)] == [(where, displaces)]


def test_background_work_does_not_evict_a_conversations_model_to_spare_its_cache():
    cluster = make_cluster(node(tags=(M, SMALL), resident=[M], load_gb_s=2, prefill_tokens_s=100))
    play(cluster, [make_ticket(prompt_tokens=3_000, prefixes=(Prefix("abc", 1),))])
    assert placed([background(accuracy={"m": 0.97, "small": 0.93})], cluster, now=60) == {"title": ("m", "a")}


@pytest.mark.parametrize(
    ("titles", "chat", "displaces"),
    [("a", {"prompt_tokens": 6_000}, ("a",)), ("ab", {"prompt_tokens": 6_000}, ("a", "b")), ("ab", {}, ("b",))],
)
def test_on_a_node_with_two_slots_a_chat_displaces_all_that_is_in_its_way_and_no_more(titles, chat, displaces):
    cluster = make_cluster(node(slots=2))
    first = running(cluster, *map(background, titles))
    assert [p.displaces for p in plan([make_ticket(**chat)], cluster.view(first), 0.1)] == [displaces]


@pytest.mark.parametrize("deadline", [20, 140, 200, 400, 4_000])
def test_a_looser_deadline_is_never_refused_where_a_tighter_one_is_met(deadline):
    short = [make_ticket(str(i), answer_tokens=250) for i in range(60)]
    ticket = make_ticket(answer_tokens=500, deadline=deadline)
    assert not forecast(ticket, short, make_cluster(node()).view(), 0).hopeless


def test_a_steady_flow_of_long_requests_gets_past_a_script_that_keeps_the_node_busy():
    cluster, now, waits = make_cluster(node()), 0.0, []
    coming = [make_ticket(f"long {i}", answer_tokens=500, arrival=30 * i) for i in range(40)]
    waiting = [make_ticket(str(i), answer_tokens=250) for i in range(3)]
    while len(waits) < 40:
        waiting += [coming.pop(0) for ticket in list(coming) if ticket.arrival <= now]
        (started,) = plan(waiting, cluster.view(), now)
        cluster.history.observe([started], now)
        ticket = waiting.pop([ticket.id for ticket in waiting].index(started.ticket_id))
        if ticket.id.startswith("long"):
            waits.append(now - ticket.arrival)
        else:
            waiting.append(make_ticket(f"at {now}", answer_tokens=250, arrival=now))
        now += started.chosen.predictions.time_s
    assert max(waits) < 255
