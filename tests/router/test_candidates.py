import pytest

from lmedge_router.plan import hopeless
from lmedge_router.state.changes import Down, LoadedListed, Running
from lmedge_router.state.node import Loaded
from tests.builders import make_cluster, make_tag, make_ticket, placed, running

M = make_tag()
SMALL, LARGE = make_tag("small", gb=1, billions=1), make_tag("large", gb=5, billions=8)


@pytest.mark.parametrize(("theta", "tag"), [(0, "large"), (0.1, "large"), (0.25, "small"), (1, "small")])
def test_theta_sets_the_accuracy_floor(theta, tag):
    cluster = make_cluster({"name": "a", "tags": [SMALL, LARGE]})
    assert placed([make_ticket(accuracy={"small": 0.61, "large": 0.8}, theta=theta)], cluster) == {"t": (tag, "a")}


def test_a_busy_tag_still_sets_the_floor_but_one_that_is_down_does_not():
    cluster = make_cluster({"name": "a", "tags": [SMALL]}, {"name": "b", "tags": [LARGE]})
    ticket = make_ticket(accuracy={"small": 0.5, "large": 0.8})
    assert placed([ticket], cluster, running(cluster, make_ticket("first", {"large": 0.8}))) == {}
    cluster.apply(cluster.nodes["b"], Down("is off"), 0)
    assert placed([ticket], cluster) == {"t": ("small", "a")}


def test_a_tag_too_slow_to_be_practical_sets_the_floor_only_when_all_are():
    cluster = make_cluster({"name": "pi", "tags": [SMALL, LARGE], "gb_s": 2})
    accuracy = {"small": 0.5, "large": 0.8}
    assert placed([make_ticket(accuracy=accuracy)], cluster) == {"t": ("small", "pi")}
    assert placed([make_ticket(accuracy=accuracy, answer_tokens=1_000)], cluster) == {"t": ("large", "pi")}


@pytest.mark.parametrize("gb_s", [8, 80, 1_500, 50_000])
def test_a_node_never_measured_is_tried_before_a_known_one(gb_s):
    cluster = make_cluster({"name": "new", "tags": [M]}, {"name": "known", "tags": [M], "gb_s": gb_s, "resident": [M]})
    assert placed([make_ticket()], cluster) == {"t": ("m", "new")}


def test_a_resident_model_saves_the_load():
    cluster = make_cluster({"name": "cold", "tags": [M]}, {"name": "warm", "tags": [M]})
    cluster.apply(cluster.nodes["warm"], Running(M, 4_096), 0)
    assert placed([make_ticket()], cluster) == {"t": ("m", "warm")}


def test_a_tag_that_does_not_fit_is_never_sent_and_sets_no_floor():
    cluster = make_cluster({"name": "a", "tags": [SMALL, LARGE], "memory_gb": 4})
    assert placed([make_ticket(accuracy={"small": 0.5, "large": 0.8})], cluster) == {"t": ("small", "a")}
    assert placed([make_ticket(accuracy={"large": 0.8})], cluster) == {}


@pytest.mark.parametrize("limit", [{"memory_gb": 8}, {"cores": 4}])
def test_memory_and_compute_are_charged_for_each_model_not_each_request(limit):
    cluster = make_cluster({"name": "a", "tags": [M, LARGE], "slots": 3, **limit})
    first = running(cluster, make_ticket("first", {"large": 0.8}))
    assert set(
        placed([make_ticket("same", {"large": 0.8}), make_ticket("other", answer_tokens=900)], cluster, first)
    ) == {"same"}


def test_bandwidth_binds_but_never_on_an_idle_node():
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 3, "bandwidth_mbps": 0.8}, epoch_s=10)
    assert len(placed([make_ticket(str(i), prompt_bytes=400_000) for i in range(3)], cluster)) == 2
    assert len(placed([make_ticket(str(i), prompt_bytes=5_000_000) for i in range(3)], cluster)) == 1


def test_network_time_is_the_papers():
    cluster = make_cluster({"name": "a", "tags": [M], "slots": 2, "bandwidth_mbps": 0.08}, lambda_=0.5)
    first, second = running(cluster, *(make_ticket(name, prompt_bytes=9_640) for name in "xy"))
    assert first.chosen.cost.network_s == pytest.approx(1)
    assert second.chosen.cost.network_s == pytest.approx(1 + 0.5 * 1 / 2)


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


def test_a_model_larger_than_its_limit_is_used_while_it_is_loaded():
    cluster = make_cluster({"name": "a", "tags": [M], "memory_gb": 3})
    node, ticket = cluster.nodes["a"], make_ticket()
    cluster.apply(node, LoadedListed([Loaded("m", 4_096, 3_100_000_000, 0)]), 0)
    assert placed([ticket], cluster) == {"t": ("m", "a")}
    cluster.apply(node, LoadedListed([]), 0)
    assert [estimate.ticket for estimate in hopeless([ticket], cluster.view(), 0.0)] == [ticket]
