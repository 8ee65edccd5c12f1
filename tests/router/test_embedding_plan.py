from collections import Counter

from msgspec.structs import replace

from lmedge_router.embedding.plan import next_look_at, plan_embeddings
from lmedge_router.embedding.turns import in_turn, last_served
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.changes import Down, Running, Unloaded
from tests.builders import make_cluster, make_tag, make_ticket

TAG = replace(make_tag("e", gb=0.3, billions=0.1, kv_bytes_per_token=1_000), capabilities=frozenset({"embedding"}))


def cluster_of(**tokens_s):
    cluster = make_cluster(*({"name": name, "tags": [TAG]} for name in tokens_s))
    for node in cluster.nodes.values():
        if rate := tokens_s[node.name]:
            node.embedding.observe(TAG, rate * 100, 100, load_s=3)
            cluster.apply(node, Running(TAG, 4_096), 0)
    return cluster


def piece(id="r/1", tokens=1_000, **more):
    return make_ticket(id, {"e": 1.0}, tokens, 0, tag="e", digest="e", **more)


def planned(cluster, tickets, running=(), now=0.0, served=None):
    return plan_embeddings(tickets, running, cluster.nodes, cluster.settings.routing, served or {}, now)


def nodes(cluster, *arguments, **more):
    return [placement.node for placement in planned(cluster, *arguments, **more)]


def test_a_piece_waits_for_a_fast_node_until_that_overruns():
    cluster = cluster_of(slow=100, fast=1_000)
    running = planned(cluster, [piece("q/1")])
    assert [(p.node, p.chosen.cost.total_s, p.candidates[1].cost.total_s) for p in running] == [("fast", 1, 10)]
    assert nodes(cluster, [piece()], running) == []
    assert next_look_at(running, 0) == 1
    assert nodes(cluster, [piece()], running, now=30) == ["slow"]


def test_load_and_transfer_count():
    cluster = cluster_of(a=2_000, b=1_000)
    cluster.apply(cluster.nodes["a"], Unloaded(TAG), 0)
    assert (nodes(cluster, [piece()]), nodes(cluster, [piece(tokens=10_000)])) == (["b"], ["a"])
    cluster.nodes["b"].settings = replace(cluster.nodes["b"].settings, bandwidth_mbps=1)
    assert nodes(cluster, [piece(prompt_bytes=1_000_000)]) == ["a"]


def test_a_node_never_measured_gets_work_however_fast_the_others_are():
    assert nodes(cluster_of(known=1e6, new=None), [piece(tokens=100_000)]) == ["new"]


def test_a_node_that_has_failed_is_used_only_if_there_is_no_other_and_one_that_is_down_never():
    cluster = cluster_of(a=2_000, b=1_000)
    assert nodes(cluster, [piece(avoid=frozenset("a"))]) == ["b"]
    cluster.nodes["a"].breaker.note_failure(WHOLE_NODE, "crashed", 0, 0)
    assert nodes(cluster, [piece("r/1"), piece("r/2")]) == ["b"]
    cluster.apply(cluster.nodes["b"], Down("is off"), 0)
    assert nodes(cluster, [piece("r/1"), piece("r/2")]) == ["a"]


def test_a_batch_is_shared_by_speed():
    cluster = cluster_of(fast=3_000, slow=1_000, crawling=10)
    waiting, running, now, shares = [piece(f"r/{n}") for n in range(200)], [], 0.0, Counter()
    while waiting:
        running += (started := planned(cluster, waiting[:19], running, now))
        shares.update(placement.node for placement in started)
        waiting = [ticket for ticket in waiting if ticket.id not in {p.ticket_id for p in started}]
        now = min(p.at + p.chosen.predictions.time_s for p in running)
        running = [p for p in running if p.at + p.chosen.predictions.time_s > now]
    assert (shares["crawling"], round(shares["fast"] / shares["slow"])) == (0, 3)


def test_keys_and_users_take_turns_and_background_work_comes_last():
    cluster, served, order = cluster_of(a=1_000), {}, []
    parties = [("k", "flood")] * 4 + [("k", "ann")] * 2 + [("other", "bob")] * 2
    waiting = [piece("backlog/1", priority="background", user="backlog")]
    waiting += [piece(f"{n}/1", owner=key, user=user, arrival=n / 100) for n, (key, user) in enumerate(parties)]
    for now in range(1, len(waiting) + 1):
        [placement] = planned(cluster, waiting, now=now, served=served)
        waiting = [ticket for ticket in waiting if ticket.id != placement.ticket_id]
        served = last_served(served, [placement], waiting, now + 0.5)
        order.append(placement.user)
    assert order == ["flood", "bob", "ann", "bob", "flood", "ann", "flood", "flood", "backlog"]


def test_background_work_does_not_starve():
    old, new = piece("old/1", priority="background"), piece("new/1", arrival=200.0)
    assert in_turn([old, new], {}, lambda ticket: 1.0, overdue_at=50) == [old, new]
