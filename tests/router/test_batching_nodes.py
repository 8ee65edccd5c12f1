"""Nodes whose servers tell their slots, and whose streams slow each other more or less."""

from collections import Counter

import pytest

from lmedge_router.state.changes import Running, TagsListed, Unclear
from lmedge_router.state.node import NodeTraits
from tests.builders import make_cluster, make_tag, make_ticket, placed

TAG, OTHER = make_tag("m"), make_tag("other")


@pytest.mark.parametrize(("cost", "takes_all"), [(0.02, True), (1.0, False)])
def test_the_learned_cost_of_a_stream_decides_how_much_a_node_is_given(cost, takes_all):
    nodes = [{"name": "gpu", "slots": 32, "gb_s": 400}, {"name": "pc", "slots": 32, "gb_s": 100}]
    cluster = make_cluster(*(node | {"tags": [TAG], "resident": [TAG]} for node in nodes))
    cluster.nodes["gpu"].speed.batching.cost = cost
    cluster.apply(cluster.nodes["gpu"], Unclear(), 0)
    found = Counter(node for _, node in placed([make_ticket(str(i)) for i in range(12)], cluster).values())
    assert (found.total(), found["gpu"] == 12) == (12, takes_all)


def test_each_model_gets_no_more_than_its_own_slots():
    cluster = make_cluster({"name": "a", "tags": [TAG, OTHER], "gb_s": 100})
    node = cluster.nodes["a"]
    cluster.apply(node, TagsListed([TAG, OTHER], {"m": NodeTraits(slots=2), "other": NodeTraits(slots=4)}), 0)
    for tag in (TAG, OTHER):
        cluster.apply(node, Running(tag, 4_096), 0)
    tickets = [
        make_ticket(f"{key}{i}", {key: 0.8}, arrival=-i) for key in ("m", "other") for i in range(3 + (key == "m"))
    ]
    assert Counter(tag for tag, _ in placed(tickets, cluster).values()) == {"m": 2, "other": 2}
