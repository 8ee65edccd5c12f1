import pytest

from lmedge_proxy.monitoring.ledger import Ledger
from lmedge_proxy.monitoring.sample import Sample
from lmedge_router.state.changes import LoadedListed, Monitored
from lmedge_router.state.node import Loaded
from lmedge_router.state.resources import Link, Reading, Resources
from tests.builders import make_cluster, make_tag, make_ticket, placed, running

M, N = make_tag("m"), make_tag("n")


def pair(**more):
    return make_cluster({"name": "a", "tags": [M], "gb_s": 100, **more}, {"name": "b", "tags": [M], "gb_s": 50})


def read(cluster, resources):
    cluster.apply(cluster.nodes["a"], Monitored(resources), 0)
    return cluster


def where(cluster, **ticket):
    return placed([make_ticket(**ticket)], cluster)["t"][1]


@pytest.mark.parametrize(
    ("gpu_bytes", "busy", "chosen"),
    [(0, "others_cpu", "b"), (0, "others_gpu", "a"), (2e9, "others_cpu", "a"), (2e9, "others_gpu", "b")],
)
def test_only_work_on_the_tags_own_processor_slows_it(gpu_bytes, busy, chosen):
    cluster = pair()
    cluster.apply(cluster.nodes["a"], LoadedListed([Loaded("m", 4_096, 2e9, gpu_bytes)]), 0)
    assert where(read(cluster, Resources(**{busy: 1.0}))) == chosen


def test_a_load_goes_where_memory_is_free_but_is_never_refused_for_a_reading():
    short = Resources(others_cpu=0.2, available_bytes=1e9)
    assert where(read(pair(), short)) == "b"
    assert where(read(pair(resident=[M]), short)) == "a"
    assert where(read(make_cluster({"name": "a", "tags": [M]}), short)) == "a"


def test_others_traffic_takes_from_a_link():
    assert where(pair(bandwidth_mbps=8), prompt_bytes=10**6) == "a"
    assert where(read(pair(bandwidth_mbps=8), Resources(others_network_bytes_s=9e5)), prompt_bytes=10**6) == "b"


@pytest.mark.parametrize(
    ("resources", "starts"),
    [
        (Resources(Reading(cores=8)), True),
        (Resources(Reading(cores=8), others_cpu=0.5), False),
        (Resources(available_bytes=4e9), False),
    ],
)
def test_a_second_model_starts_only_in_what_others_leave(resources, starts):
    cluster = read(make_cluster({"name": "a", "tags": [M, N], "slots": 2, "gb_s": 50}), resources)
    first = running(cluster, make_ticket("first"))
    assert bool(placed([make_ticket(accuracy={"n": 0.8})], cluster, first)) is starts


@pytest.mark.parametrize("tokens_s", [10, 50], ids=["as slow as expected", "not slowed"])
def test_a_slowdown_is_not_counted_twice_and_does_not_linger(tokens_s):
    cluster = read(pair(), Resources(others_cpu=1.0))
    speed, alone = cluster.nodes["a"].speed, 100 / M.read_gb
    for _ in range(10):
        speed.observe_pace(M, alone * tokens_s / 50, 0, 1, speed.slowdown(M))
    assert speed.rates(M).decode_tokens_s == pytest.approx(alone / 5)
    read(cluster, Resources())
    assert speed.rates(M).decode_tokens_s == pytest.approx(alone)


@pytest.mark.parametrize(("ours_s", "cpu_free", "others"), [(0, 0.5, 0.5), (30, 0.5, 0), (60, 0, 0), (15, 0, 1)])
def test_our_own_time_on_a_node_is_taken_off_its_reading(ours_s, cpu_free, others):
    cluster, ledger = pair(), Ledger()
    node, ours = cluster.nodes["a"], running(cluster, make_ticket())
    for second in range(60):
        ledger.note(node, ours if second < ours_s else [], second, 1, 60)
    resources = ledger.divide(node, Sample(Reading(cpu_free, 4, memory_free_bytes=1e9), 60), 60)
    assert resources.others_cpu == pytest.approx(others)
    assert resources.available_bytes == 1e9 + (ours[0].chosen.predictions.memory_bytes if ours_s else 0)


def test_an_estimate_of_a_link_is_its_best_and_is_forgotten():
    link = Link()
    for took_s in (2, 20):
        link.note_transfer(4 * 10**6, took_s, now=0)
    link.note_transfer(2 * 10**6, 0.001, now=0)
    assert link.bytes_s == 2e6
    link.note_time(601)
    assert link.bytes_s is None
