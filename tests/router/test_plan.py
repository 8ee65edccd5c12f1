from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmedge_router.node import Loaded
from lmedge_router.plan import hopeless, plan
from tests.builders import make_cluster, make_tag, make_ticket

M = make_tag()
SMALL, LARGE = make_tag("small", gb=1, billions=1), make_tag("large", gb=5, billions=8)


def placed(tickets, cluster, running=(), now=0.0):
    return {p.ticket_id: (p.tag, p.node) for p in plan(tickets, cluster.view(running), now)}


def running(cluster, *tickets):
    placements = plan(tickets, cluster.view(), 0.0)
    assert len(placements) == len(tickets)
    return placements


def test_the_shortest_ticket_gets_the_quickest_node_and_the_longest_is_deferred():
    cluster = make_cluster({"name": "slow", "tags": [M], "gb_s": 10}, {"name": "fast", "tags": [M], "gb_s": 100})
    tickets = [make_ticket(str(tokens), answer_tokens=tokens) for tokens in (300, 100, 200)]
    assert placed(tickets, cluster) == {"100": ("m", "fast"), "200": ("m", "slow")}


@pytest.mark.parametrize(("theta", "tag"), [(0, "large"), (0.1, "large"), (0.25, "small"), (1, "small")])
def test_theta_sets_the_accuracy_floor(theta, tag):
    cluster = make_cluster({"name": "a", "tags": [SMALL, LARGE]})
    assert placed([make_ticket(accuracy={"small": 0.61, "large": 0.8}, theta=theta)], cluster) == {"t": (tag, "a")}


def test_a_busy_tag_still_sets_the_floor_but_one_that_is_down_does_not():
    cluster = make_cluster({"name": "a", "tags": [SMALL]}, {"name": "b", "tags": [LARGE]})
    ticket = make_ticket(accuracy={"small": 0.5, "large": 0.8})
    assert placed([ticket], cluster, running(cluster, make_ticket("first", {"large": 0.8}))) == {}
    cluster.nodes["b"].note_fault("is off")
    cluster.refresh(cluster.nodes["b"])
    assert placed([ticket], cluster) == {"t": ("small", "a")}


def test_a_tag_too_slow_to_be_practical_sets_the_floor_only_when_all_are():
    cluster = make_cluster({"name": "pi", "tags": [SMALL, LARGE], "gb_s": 2})
    accuracy = {"small": 0.5, "large": 0.8}
    assert placed([make_ticket(accuracy=accuracy)], cluster) == {"t": ("small", "pi")}
    assert placed([make_ticket(accuracy=accuracy, answer_tokens=1_000)], cluster) == {"t": ("large", "pi")}


def test_a_node_never_measured_is_tried_before_a_known_slow_one():
    cluster = make_cluster({"name": "known", "tags": [M], "gb_s": 80}, {"name": "new", "tags": [M]})
    assert placed([make_ticket()], cluster) == {"t": ("m", "new")}


def test_a_resident_model_saves_the_load():
    cluster = make_cluster({"name": "cold", "tags": [M]}, {"name": "warm", "tags": [M]})
    cluster.nodes["warm"].note_running(M, 4_096, pinned=False)
    assert placed([make_ticket()], cluster) == {"t": ("m", "warm")}


def test_a_tag_that_does_not_fit_is_never_sent_and_sets_no_floor():
    cluster = make_cluster({"name": "a", "tags": [SMALL, LARGE], "memory_gb": 4})
    assert placed([make_ticket(accuracy={"small": 0.5, "large": 0.8})], cluster) == {"t": ("small", "a")}
    assert placed([make_ticket(accuracy={"large": 0.8})], cluster) == {}


@pytest.mark.parametrize("limit", [{"memory_gb": 8}, {"cores": 4}])
def test_memory_and_compute_are_charged_for_each_model_not_each_request(limit):
    cluster = make_cluster({"name": "a", "tags": [M, LARGE], "slots": 3, **limit})
    first = running(cluster, make_ticket("first", {"large": 0.8}))
    assert set(placed([make_ticket("same", {"large": 0.8}), make_ticket("other")], cluster, first)) == {"same"}


def test_bandwidth_binds_but_never_on_an_idle_node():
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 3, "bandwidth_mbps": 0.8}, epoch_s=10)
    assert len(placed([make_ticket(str(i), prompt_bytes=400_000) for i in range(3)], cluster)) == 2
    assert len(placed([make_ticket(str(i), prompt_bytes=5_000_000) for i in range(3)], cluster)) == 1


def test_network_time_is_the_papers():
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 2, "bandwidth_mbps": 0.08}, lambda_=0.5)
    first, second = running(cluster, *(make_ticket(name, prompt_bytes=9_640) for name in "xy"))
    assert first.chosen.cost.network_s == pytest.approx(1)
    assert second.chosen.cost.network_s == pytest.approx(1 + 0.5 * 1 / 2)


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        pytest.param({"arrival": 199}, {"arrival": 200}, id="arrival breaks a tie"),
        pytest.param({"answer_tokens": 900}, {"priority": "background"}, id="priority beats length"),
        pytest.param({"arrival": 100, "answer_tokens": 900}, {}, id="waiting makes up for length"),
        pytest.param({"arrival": 0, "priority": "background", "answer_tokens": 9_000}, {}, id="nothing starves"),
    ],
)
def test_order(winner, loser):
    tickets = [make_ticket(name, **{"arrival": 200} | more) for name, more in (("loser", loser), ("winner", winner))]
    assert set(placed(tickets, make_cluster({"name": "a", "tags": [M]}), now=200)) == {"winner"}


def test_a_reload_waits_for_the_models_streams_and_in_the_end_gets_the_node_to_drain():
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 2})
    first = running(cluster, make_ticket("first"))
    tickets = [make_ticket("long", prompt_tokens=6_000), make_ticket("short", arrival=1)]
    assert set(placed(tickets, cluster, first, now=2)) == {"short"}
    assert placed(tickets, cluster, first, now=150.5) == {}
    assert set(placed(tickets, cluster, now=150.5)) == {"long", "short"}


def test_a_ticket_outlives_the_tags_and_nodes_that_it_names():
    cluster = make_cluster({"name": "a", "tags": [M]})
    elsewhere = running(make_cluster({"name": "gone", "tags": [M]}), make_ticket("old"))
    assert placed([make_ticket(accuracy={"removed": 0.9, "m": 0.5})], cluster, elsewhere) == {"t": ("m", "a")}
    assert placed([make_ticket(node="gone")], cluster) == {}
    assert placed([make_ticket()], make_cluster()) == {}


NODES = st.fixed_dictionaries(
    {
        "tags": st.lists(st.sampled_from([SMALL, M, LARGE]), min_size=1, unique=True),
        "slots": st.integers(1, 3),
        "gb_s": st.floats(30, 300),
        "memory_gb": st.sampled_from([None, 3, 8]),
    }
)
TICKETS = st.fixed_dictionaries(
    {
        "accuracy": st.dictionaries(st.sampled_from(["small", "m", "large"]), st.floats(0.01, 1), min_size=1),
        "theta": st.floats(0, 1),
        "answer_tokens": st.integers(1, 300),
    }
)


@given(st.lists(NODES, min_size=1, max_size=4), st.lists(TICKETS, max_size=10))
def test_no_plan_breaks_a_limit_or_the_floor(nodes, tickets):
    nodes = {str(i): node for i, node in enumerate(nodes)}
    tickets = {str(i): ticket for i, ticket in enumerate(tickets)}
    cluster = make_cluster(*({"name": name, **node} for name, node in nodes.items()))
    waiting = [make_ticket(name, **ticket) for name, ticket in tickets.items()]
    placements = plan(waiting, cluster.view(), 0.0)
    assert placements == plan(waiting, cluster.view(), 0.0)
    assert len({p.ticket_id for p in placements}) == len(placements)

    def need_gb(tag, node):
        return (tag.file_bytes * 1.05 + 20e6 + tag.kv_bytes_per_token * 4_096 * node["slots"]) / 1e9

    streams = Counter(p.node for p in placements)
    for name, node in nodes.items():
        in_use = [tag for tag in node["tags"] if any((p.node, p.tag) == (name, tag.key) for p in placements)]
        assert streams[name] <= node["slots"]
        assert sum(need_gb(tag, node) for tag in in_use) <= (node["memory_gb"] or 1e9)
    fitting = {
        (name, t.key) for name, n in nodes.items() for t in n["tags"] if need_gb(t, n) <= (n["memory_gb"] or 1e9)
    }
    for name, ticket in tickets.items():
        able = {pair: ticket["accuracy"][pair[1]] for pair in fitting if pair[1] in ticket["accuracy"]}
        allowed = {pair for pair, accuracy in able.items() if accuracy >= (1 - ticket["theta"]) * max(able.values())}
        if where := [(p.node, p.tag) for p in placements if p.ticket_id == name]:
            assert where[0] in allowed
        else:
            assert all(streams[node] for node, _ in allowed), "deferred although a suitable node is idle"


def test_a_model_larger_than_its_limit_is_used_while_it_is_loaded():
    cluster = make_cluster({"name": "a", "tags": [M], "memory_gb": 3})
    node, ticket = cluster.nodes["a"], make_ticket()
    node.note_listing([Loaded("m", 4_096, 3_100_000_000, 0)])
    assert placed([ticket], cluster) == {"t": ("m", "a")}
    node.note_listing([])
    cluster.refresh(node)
    assert hopeless([ticket], cluster.view(), 0.0) == [ticket]
