"""What holds for every policy."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from lmedge_router.costing.assessment import surely_allows
from lmedge_router.plan import POLICIES, assess, plan
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.changes import Down, Drained, Failed, TagsListed, TooLarge
from lmedge_router.state.node import NodeTraits
from tests.builders import make_cluster, make_tag, make_ticket
from tests.router.playing import play

TAGS = [make_tag("small", gb=1, billions=1), make_tag(), make_tag("large", gb=5, billions=8)]
NODES = st.fixed_dictionaries(
    {
        "tags": st.lists(st.sampled_from(TAGS), min_size=1, unique=True),
        "slots": st.integers(1, 3),
        "gb_s": st.floats(30, 300),
        "memory_gb": st.sampled_from([None, 3, 8]),
        "cores": st.sampled_from([None, 4]),
        "bandwidth_mbps": st.sampled_from([None, 0.8]),
    }
)
TICKETS = st.fixed_dictionaries(
    {
        "accuracy": st.dictionaries(st.sampled_from([tag.key for tag in TAGS]), st.floats(0.01, 1), min_size=1),
        "theta": st.floats(0, 1),
        "answer_tokens": st.integers(1, 300),
        "prompt_tokens": st.sampled_from([50, 50, 3_900]),
        "prompt_bytes": st.sampled_from([400, 600_000]),
        "priority": st.sampled_from(["interactive", "background"]),
        "user": st.sampled_from("ab"),
        "arrival": st.sampled_from([0, 0, 1, 3]),
    }
)


def need_gb(tag, node, window=4_096):
    return (tag.file_bytes * 1.05 + 20e6 + tag.kv_bytes_per_token * window * node["slots"]) / 1e9


def allowed_pairs(ticket, nodes):
    able = {
        (name, tag.key): ticket["accuracy"][tag.key]
        for name, node in nodes.items()
        for tag in node["tags"]
        if tag.key in ticket["accuracy"] and need_gb(tag, node) <= (node["memory_gb"] or 1e9)
    }
    return {pair for pair, accuracy in able.items() if accuracy >= (1 - ticket["theta"]) * max(able.values())}


def check_limits(placements, nodes):
    for name, node in nodes.items():
        here = [p for p in placements if p.node == name]
        windows = {(p.tag, p.window) for p in here}
        assert len(here) <= node["slots"]
        assert len(windows) == len(dict(windows)), "one model runs with two windows"
        tags = {tag.key: tag for tag in node["tags"]}
        assert sum(need_gb(tags[key], node, window) for key, window in windows) <= (node["memory_gb"] or 1e9)
        assert len(windows) <= 1 or not node["cores"], "each model takes all the cores"
        assert len(here) <= 1 or sum(p.transfer_bytes for p in here) <= (node["bandwidth_mbps"] or 1e9) * 1e7 / 8


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=40)
@given(st.lists(NODES, min_size=1, max_size=4), st.lists(TICKETS, max_size=10))
def test_no_plan_breaks_a_limit_or_the_floor_and_every_ticket_is_placed_in_the_end(policy, nodes, tickets):
    nodes = {str(i): node for i, node in enumerate(nodes)}
    # A longer prompt may be kept off the best tag by its window, which is another test's subject.
    roomy = all(node["memory_gb"] is None for node in nodes.values())
    tickets = {str(i): t if roomy else t | {"prompt_tokens": 50} for i, t in enumerate(tickets)}
    cluster = make_cluster(*({"name": name, **node} for name, node in nodes.items()), policy=policy)
    waiting = [make_ticket(name, **ticket) for name, ticket in tickets.items()]
    first = plan(waiting, cluster.view(), 3.0)
    assert first == plan(waiting, cluster.view(), 3.0)
    check_limits(first, nodes)
    possible = [ticket for ticket in waiting if allowed_pairs(tickets[ticket.id], nodes)]
    assert bool(first) == bool(possible), "an idle cluster starts nothing"

    started = play(cluster, possible)
    assert Counter(p.ticket_id for p in started) == Counter(ticket.id for ticket in possible)
    for placement in [*first, *started]:
        assert (placement.node, placement.tag) in allowed_pairs(tickets[placement.ticket_id], nodes)
    for placement in started:
        check_limits([p for p in started if p.at <= placement.at < p.at + p.chosen.predictions.time_s], nodes)


@pytest.mark.parametrize("policy", POLICIES)
def test_nothing_to_plan_or_nowhere_to_plan_it(policy):
    for cluster in (make_cluster(policy=policy), make_cluster({"name": "a", "tags": []}, policy=policy)):
        assert plan([make_ticket("a"), make_ticket("b")], cluster.view(), 0) == []
        estimates = POLICIES[policy].estimates([make_ticket("a"), make_ticket("b")], cluster.view(), 0)
        assert [estimate.hopeless for estimate in estimates] == [True, True]
    assert plan([], make_cluster({"name": "a", "tags": TAGS}, policy=policy).view(), 0) == []


NODE_CHANGES = st.sampled_from(
    [
        Down("is off"),
        Drained(True),
        Failed(WHOLE_NODE, "fails", 0),
        *(TooLarge(tag, 4_096) for tag in TAGS),
        TagsListed(TAGS, {tag.key: NodeTraits(may_truncate=True) for tag in TAGS}),
    ]
)
DEMANDS = st.fixed_dictionaries(
    {},
    optional={
        "least_tokens": st.sampled_from([4_000, 5_000, 1e7]),
        "needs": st.just(frozenset({"vision"})),
        "wishes": st.just(frozenset({"vision"})),
        "node": st.just("0"),
        "avoid": st.just(frozenset("01")),
    },
)


@settings(max_examples=300, deadline=None)
@given(st.lists(st.tuples(NODES, st.lists(NODE_CHANGES, max_size=3)), min_size=1, max_size=2), TICKETS, DEMANDS)
def test_a_ticket_that_is_admitted_without_an_assessment_has_a_candidate(nodes, given, demands):
    cluster = make_cluster(*({"name": str(i), **node} for i, (node, _) in enumerate(nodes)))
    for node, (_, changes) in zip(cluster.nodes.values(), nodes, strict=True):
        for change in changes:
            cluster.apply(node, change, 1.0)
    ticket, view = replace(make_ticket("a", **given), **demands), cluster.view()
    assert assess(ticket, view).allowed.any() or not surely_allows(ticket, view.candidates)


def test_an_ordinary_ticket_needs_no_assessment_to_be_admitted():
    assert surely_allows(make_ticket("a"), make_cluster({"name": "a", "tags": TAGS}).view().candidates)
