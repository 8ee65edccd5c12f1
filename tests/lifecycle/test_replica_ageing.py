"""What another replica says about a node counts for less as it ages."""

import pytest

from lmedge_proxy import messages
from lmedge_proxy.backends.faults import NodeFault
from lmedge_proxy.sharing.node_state import adopt, message_for
from lmedge_router.state.breaker import WHOLE_NODE
from tests.lifecycle.offline import CHAT, DONE, TOKEN


@pytest.fixture
def replica(offline):
    cluster = offline("a", loaded=(), discovery_s=600)
    cluster.node, cluster.told = cluster.cluster.nodes["a"], []
    cluster.discovery.share = lambda *change: cluster.told.append(message_for(*change))
    cluster.hear = lambda message, age_s: cluster.do(
        adopt, message, age_s, cluster.node, cluster.discovery, cluster.now
    )
    return cluster


@pytest.mark.parametrize(("age_s", "answers", "healthy"), [(0, True, True), (0, False, False), (3, False, True)])
def test_a_node_that_another_found_down_has_half_a_second_to_answer(replica, age_s, answers, healthy):
    replica.frozen = set() if answers else {"a"}
    replica.hear(messages.Down("a", "cannot be reached"), age_s)
    replica.wait(0.4)
    assert replica.node.healthy
    replica.wait(0.2)
    assert (replica.node.healthy, replica.told) == (healthy, [])


@pytest.mark.parametrize(("age_s", "reason"), [(7, "failed"), (9, None)])
def test_an_open_period_counts_from_when_it_began(replica, age_s, reason):
    replica.hear(messages.BreakerOpened("a", WHOLE_NODE, "failed", 8), age_s)
    assert (replica.node.breaker.reason(WHOLE_NODE), replica.told) == (reason, [])


@pytest.mark.parametrize(("took_s", "reason"), [(1, None), (4, "failed")])
def test_only_a_success_that_began_after_the_failure_closes_the_breaker(replica, took_s, reason):
    replica.hear(messages.BreakerOpened("a", CHAT.key, "failed", 60), 5)
    replica.hear(messages.Recovered("a", CHAT.key, took_s), 2)
    assert replica.node.breaker.reason(CHAT.key) == reason


@pytest.mark.parametrize(("age_s", "loaded"), [(1, True), (3, False)])
def test_only_fresh_news_of_a_load_counts(replica, age_s, loaded):
    replica.frozen = {"a"}
    replica.hear(messages.Loaded("a", CHAT.key, 8_192, True), age_s)
    assert bool(replica.node.resident) == loaded


@pytest.mark.parametrize(("age_s", "limited"), [(299, True), (301, False)])
def test_a_failed_load_is_remembered_for_five_minutes(replica, age_s, limited):
    replica.hear(messages.TooLarge("a", CHAT.key, 4_096), age_s)
    assert (replica.node.capacity.too_large_bytes < 1e12) == limited


def test_what_a_replica_tells_of_its_own_attempts(replica):
    replica.chat()
    replica.reply(lambda node: NodeFault(node, "failed"))
    replica.wait(1.5)
    replica.loaded.append(CHAT.key)
    replica.reply(TOKEN, DONE)
    assert replica.told == [
        messages.BreakerOpened("a", WHOLE_NODE, "failed", 2),
        messages.BreakerOpened("a", CHAT.key, "failed", 2),
        messages.Loaded("a", CHAT.key, 4_096, False),
        messages.Recovered("a", CHAT.key, pytest.approx(1.5, abs=0.01)),
    ]
