"""What an attempt may and may not change about its node."""

import logging

import pytest
from msgspec.structs import replace

from lmedge_predictors.observation import Timings
from lmedge_predictors.request import Preferences
from lmedge_proxy.backends.faults import NodeFault, TagFault, TagMissing
from lmedge_proxy.events import Done
from lmedge_router.state.changes import Down
from lmedge_router.state.node import NodeTraits
from tests.lifecycle.offline import CHAT, DONE, TOKEN


def test_only_a_poll_brings_a_node_back(offline):
    cluster = offline(discovery_s=600)
    cluster.chat()
    cluster.do(cluster.discovery.apply, node := cluster.cluster.nodes["a"], Down("is off"))
    cluster.reply(lambda name: TagMissing(name, "has no such model"))
    assert (node.fault, CHAT.key in node.tags) == ("is off", False)


def test_a_poll_that_confirms_a_missing_tag_is_no_news(offline):
    cluster, told = offline(), []
    cluster.discovery.share = lambda node, change, now: told.append(node.name)
    cluster.chat()
    cluster.removed.add(CHAT.key)
    cluster.reply(lambda name: TagMissing(name, "has no such model"))
    cluster.wait(10)
    assert told.count("a") == 1


@pytest.mark.parametrize(("reply", "loaded"), [(DONE, False), (lambda name: NodeFault(name, "failed"), True)])
def test_after_new_headers_an_earlier_attempts_success_counts_and_its_failure_does_not(offline, reply, loaded):
    cluster = offline("a", discovery_s=600)
    cluster.chat(keep_alive=0)
    node = cluster.cluster.nodes["a"]
    cluster.reload(replace(node.settings, headers={"X-Key": "new"}))
    cluster.reply(TOKEN, reply)
    assert (CHAT.weights in node.resident, node.breaker.reason_for(CHAT.key)) == (loaded, None)


def test_each_failure_that_opens_a_breaker_is_logged_once(offline, caplog):
    cluster = offline("a", discovery_s=600)
    cluster.chat(preferences=Preferences(node="a"))
    with caplog.at_level(logging.WARNING):
        cluster.reply(lambda name: TagFault(name, "cannot load it"))
        for _ in range(2):
            cluster.reply(lambda name: NodeFault(name, "broke"))
    assert caplog.messages == [f"Node a is benched for {CHAT.key}: it cannot load it", "Node a is benched: it broke"]


def test_a_server_that_reports_no_timings_is_timed_by_its_stream(offline):
    cluster = offline("a")
    cluster.traits = NodeTraits(reports_timings=False)
    cluster.wait(10)
    asked = cluster.chat()
    for wait_s, event in ((2, TOKEN), (2.5, TOKEN), (2.4, Done("stop", Timings(10, 50)))):
        cluster.wait(wait_s)
        cluster.reply(event)
    timings = asked.events[-1].timings
    assert (timings.load_s, timings.prefill_s, timings.decode_s) == pytest.approx((0, 2, 5), abs=0.001)
    assert cluster.cluster.nodes["a"].speed.rates(CHAT).decode_tokens_s == pytest.approx(50 / 5, rel=0.01)
