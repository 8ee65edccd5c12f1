import itertools
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmedge_router.policies.bilp import objective, solve
from tests.builders import make_cluster, make_tag, make_ticket, placed, running

M, SMALL = make_tag(), make_tag("small", gb=1, billions=1)


def two_nodes(policy, **more):
    nodes = ({"name": name, "tags": [M, SMALL], "gb_s": gb_s, **more} for name, gb_s in (("slow", 10), ("fast", 100)))
    return make_cluster(*nodes, policy=policy)


def test_paper_gives_the_shortest_the_quickest_node_and_defers_the_longest():
    tickets = [make_ticket(str(tokens), answer_tokens=tokens) for tokens in (300, 100, 200)]
    assert placed(tickets, two_nodes("paper")) == {"100": ("m", "fast"), "200": ("m", "slow")}


def test_paper_knows_nothing_of_loads_priority_or_age():
    cold, warm = {"name": "cold", "gb_s": 101, "load_gb_s": 0.01}, {"name": "warm", "gb_s": 100, "resident": [M]}
    cluster = make_cluster(*({"tags": [M], **node} for node in (cold, warm)), policy="paper")
    tickets = [make_ticket("old", answer_tokens=101), make_ticket("new", priority="background", arrival=299)]
    assert placed(tickets, cluster, now=299) == {"new": ("m", "cold"), "old": ("m", "warm")}


@pytest.mark.parametrize("policy", ["paper", "bilp"])
@pytest.mark.parametrize(("limit", "count"), [({}, 4), ({"memory_gb": 8}, 2), ({"cores": 2}, 1)])
def test_the_papers_policies_charge_each_request(policy, limit, count):
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 4, **limit}, policy=policy)
    assert len(placed([make_ticket(str(i)) for i in range(6)], cluster)) == count


def test_random_spreads_evenly_and_waits_for_the_node_that_it_drew():
    cluster, tickets = two_nodes("random"), [make_ticket(str(i), {"m": 0.8, "small": 0.8}) for i in range(400)]
    drawn = {ticket.id: placed([ticket], cluster)[ticket.id] for ticket in tickets}
    assert len(Counter(drawn.values())) == 4
    assert all(75 < count < 125 for count in Counter(drawn.values()).values())
    busy = running(cluster, make_ticket("first", node="fast"))
    assert all(bool(placed([t], cluster, busy)) == (drawn[t.id][1] == "slow") for t in tickets[:20])


def test_load_aware_takes_the_least_used_node_and_its_quickest_accurate_tag():
    cluster, ticket = two_nodes("load-aware", slots=2), make_ticket(accuracy={"m": 0.8, "small": 0.75})
    busy = running(cluster, make_ticket("first", node="fast"))
    assert placed([ticket], cluster, busy) == {"t": ("small", "slow")}
    cluster.history.observe(busy, 0)
    cluster.history.observe([], 60)
    assert placed([ticket], cluster, now=60) == {"t": ("small", "slow")}


def test_least_connections_takes_the_best_tag_in_order_of_arrival_whatever_the_speed():
    cluster = two_nodes("least-connections", slots=2)
    tickets = [make_ticket(str(i), {"m": 0.8, "small": 0.79}, answer_tokens=200 - i, arrival=i) for i in range(6)]
    assert sorted(placed(tickets[:2], cluster, now=6).values()) == [("m", "fast"), ("m", "slow")]
    assert set(placed(tickets, cluster, now=6)) == set("0123")
    assert {placed([ticket], cluster)[ticket.id][1] for ticket in tickets} == {"fast", "slow"}


def test_least_connections_waits_for_the_best_tag():
    cluster = make_cluster({"name": "a", "tags": [M]}, {"name": "b", "tags": [SMALL]}, policy="least-connections")
    assert placed([make_ticket(accuracy={"m": 0.8, "small": 0.79})], cluster, running(cluster, make_ticket("x"))) == {}


def test_bilp_serves_more_than_the_heuristic_and_falls_back_on_it_when_time_is_short():
    nodes = {"name": "fast", "tags": [M, SMALL], "gb_s": 100}, {"name": "slow", "tags": [SMALL], "gb_s": 10}
    tickets = [make_ticket("free", {"small": 1}), make_ticket("bound")]
    exact = solve(tickets, make_cluster(*nodes).view(), 0)
    assert ({p.ticket_id: p.node for p in exact.placements}, exact.proved) == ({"free": "slow", "bound": "fast"}, True)
    hurried = solve(tickets, make_cluster(*nodes, solver_s=1e-9).view(), 0)
    assert ({p.ticket_id: p.node for p in hurried.placements}, hurried.proved) == ({"free": "fast"}, False)


NODES = st.fixed_dictionaries(
    {
        "tags": st.lists(st.sampled_from([SMALL, M]), min_size=1, unique=True),
        "slots": st.integers(1, 2),
        "gb_s": st.integers(30, 300),
        "memory_gb": st.sampled_from([None, 2.5, 5]),
    }
)
TICKETS = st.fixed_dictionaries(
    {
        "accuracy": st.dictionaries(st.sampled_from(["small", "m"]), st.just(0.8), min_size=1),
        "answer_tokens": st.integers(1, 300),
    }
)


@settings(max_examples=60)
@given(st.lists(NODES, min_size=1, max_size=3), st.lists(TICKETS, min_size=1, max_size=4))
def test_bilp_equals_brute_force(nodes, tickets):
    def need_gb(i, tag):
        return (tag.file_bytes * 1.05 + 20e6 + tag.kv_bytes_per_token * 4_096 * nodes[i]["slots"]) / 1e9

    def fits(chosen):
        here = [[tag for _, at, tag in chosen if at == i] for i in range(len(nodes))]
        return all(
            len(tags) <= node["slots"] and sum(need_gb(i, tag) for tag in tags) <= (node["memory_gb"] or 1e9)
            for i, (node, tags) in enumerate(zip(nodes, here, strict=True))
        )

    def time_s(ticket, i, tag):
        return ticket["answer_tokens"] * tag.read_gb / nodes[i]["gb_s"]

    pairs = [(i, tag) for i, node in enumerate(nodes) for tag in node["tags"]]
    options = [[None, *((t, i, tag) for i, tag in pairs if tag.key in t["accuracy"])] for t in tickets]
    plans = ([choice for choice in choices if choice] for choices in itertools.product(*options))
    served, least_s = min((-len(chosen), sum(time_s(*c) for c in chosen)) for chosen in plans if fits(chosen))

    cluster = make_cluster(*({"name": str(i), **node} for i, node in enumerate(nodes)))
    solved = solve([make_ticket(str(i), prompt_tokens=0, **t) for i, t in enumerate(tickets)], cluster.view(), 0)
    tags = {"small": SMALL, "m": M}
    found_s = sum(time_s(tickets[int(p.ticket_id)], int(p.node), tags[p.tag]) for p in solved.placements)
    assert (solved.proved, objective(solved.placements)[0], found_s) == (True, served, pytest.approx(least_s))
