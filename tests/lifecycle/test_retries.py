"""Which node each attempt goes to, and when a request gives up. The simulator must decide as the proxy does."""

from functools import partial
from types import SimpleNamespace

import pytest

from lmedge_config.schema import NodeSettings, Routing
from lmedge_lab.simulation.router import Router
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest, Message, Preferences
from lmedge_proxy.backends import faults
from lmedge_proxy.events import Finished, Started
from lmedge_proxy.lifecycle.crashes import Crashes, Suspect
from lmedge_router.state.breaker import WHOLE_NODE, CircuitBreaker
from lmedge_router.state.changes import TagsListed
from tests.lifecycle.offline import CHAT, DONE, TOKEN

SCHEMA = {"type": "string"}


def crash(node):
    error = faults.NodeFault(node, "failed")
    error.crashed = True
    return error


def fault(kind, *more):
    return lambda node: kind(node, "failed", *more)


def out_of_use(cluster):
    return "".join(name for name, node in cluster.nodes.items() if node.fault or node.breaker.reason_for(CHAT.key))


def in_the_proxy(offline, nodes, failure, after_token, routing):
    # The simulator resumes no stream.
    cluster = offline(nodes, loaded=(), routing=routing | {"resume": False}, discovery_s=600)
    # A poll would find the node well again, and the simulated router gets none either.
    cluster.discovery.poll_now = lambda _: None
    asked = cluster.chat()
    while not asked.task.done():
        cluster.reply(*[TOKEN] * after_token, failure) if cluster.calls else cluster.wait(0.1)
    return "".join(call.node for call in cluster.sent), out_of_use(cluster.cluster)


def in_the_simulator(nodes, failure, after_token, routing):
    router = Router([NodeSettings(name, name) for name in nodes], Routing(**routing), Predictor(), lambda *_: None)
    for node in router.cluster.nodes.values():
        router.apply(node, TagsListed([CHAT]), 0)
    router.admit("1", ChatRequest(CHAT.key, (Message("user", "Hello"),)), "", 0)
    tried = ""
    while router.tickets():
        [attempt] = router.epoch(now := len(tried) / 100, None)
        attempt.sent(now)
        if after_token:
            attempt.streamed(1, now)
        tried += attempt.node.name
        router.failed("1", failure(attempt.node.name), now)
    return tried, out_of_use(router.cluster)


@pytest.mark.parametrize(
    ("nodes", "failure", "after_token", "routing", "tried", "left_out"),
    [
        ("abc", fault(faults.BadRequest), False, {}, "a", ""),
        ("abc", fault(faults.NodeFault), False, {}, "abca", "abc"),
        ("abc", fault(faults.NodeFault), True, {}, "a", "a"),
        ("a", fault(faults.NodeFault), False, {}, "aaaa", "a"),
        ("a", fault(faults.NodeTimeout), False, {}, "aa", "a"),
        ("abcdefghijk", fault(faults.ConnectionLost), False, {}, "abcdefghi", "abcdefghi"),
        ("abcdefghijk", fault(faults.Unreachable), False, {}, "abcdefghijk", "abcdefghijk"),
        ("abc", fault(faults.OutOfMemory), False, {}, "abc", "abc"),
        ("abc", fault(faults.BadAnswer), False, {}, "abca", ""),
        ("abc", partial(faults.LocalFailure, cause="ran short"), False, {}, "abca", ""),
        ("abc", fault(faults.Overflow, 5_000, 4_096), False, {}, "aa", ""),
        ("abc", fault(faults.Overflow, 5_000, 4_096), False, {"overflow": "drop_oldest"}, "aaaa", ""),
    ],
)
def test_a_fault_on_every_node(offline, nodes, failure, after_token, routing, tried, left_out):
    script = nodes, failure, after_token, routing
    assert in_the_simulator(*script) == in_the_proxy(offline, *script) == (tried, left_out)


def test_an_answer_that_is_held_back_is_discarded_and_begun_again(offline):
    cluster = offline()
    asked = cluster.chat(streamed=False)
    cluster.reply(TOKEN, TOKEN, fault(faults.NodeFault))
    assert asked.events == []
    cluster.reply(TOKEN, DONE)
    assert ([type(event) for event in asked.events], asked.events[0].node) == ([Started, type(TOKEN), Finished], "b")


def test_a_node_that_is_asked_again_gets_a_moment_to_restart(offline):
    cluster = offline("a")
    cluster.chat()
    for _ in range(2):
        cluster.reply(fault(faults.NodeFault))
    cluster.wait(0.39)
    assert cluster.calls == []
    cluster.wait(0.02)
    assert len(cluster.calls) == 1


def test_the_breaker_stays_open_twice_as_long_after_each_failure_until_a_success(offline):
    cluster, lengths_s = offline(discovery_s=0.25), []
    breaker = cluster.cluster.nodes["a"].breaker
    for succeeds in [False] * 9 + [True, False]:
        cluster.chat(preferences=Preferences(node="a"))
        cluster.reply(TOKEN, DONE if succeeds else fault(faults.NodeFault))
        began = cluster.now
        while breaker.reason(WHOLE_NODE):
            cluster.wait(0.25)
        lengths_s.append(cluster.now - began)
    # An open period ends at the next poll.
    assert lengths_s == pytest.approx([2, 4, 8, 16, 32, 64, 128, 256, 300, 0, 2], abs=0.5)


def test_a_node_is_passed_over_while_its_breaker_is_open_and_then_tried_again(offline):
    cluster = offline(discovery_s=1, routing={"resume": False})
    for wait_s, reply in ((0, fault(faults.NodeFault)), (1, DONE), (2, None)):
        cluster.wait(wait_s)
        cluster.chat()
        if reply:
            cluster.reply(TOKEN, reply)
    # Node a was never measured, so it is taken to be the faster once it may be used.
    assert [call.node for call in cluster.sent] == ["a", "b", "a"]


def test_requests_that_fail_together_count_as_one_failure():
    breaker = CircuitBreaker()
    opened = [breaker.note_failure(WHOLE_NODE, "failed", began=0, now=now) for now in (0.5, 0.6)]
    assert (opened, breaker.length_s(WHOLE_NODE)) == ([True, False], 2)


def test_a_schema_that_crashed_two_nodes_is_refused_for_five_minutes(offline):
    cluster = offline("abc")
    first = cluster.chat(format=SCHEMA)
    for _ in range(2):
        cluster.reply(crash)
    cluster.wait(299)
    assert [asked.error.code for asked in (first, cluster.chat(format=SCHEMA))] == ["request_crashed_node"] * 2
    cluster.wait(2)
    assert (cluster.chat(format=SCHEMA).error, len(cluster.sent), out_of_use(cluster.cluster)) == (None, 3, "")


def test_two_suspects_that_met_one_crash_are_retried_apart():
    known, culprit, innocent = Crashes(), Suspect("schema", 1), Suspect("schema", 2)
    for suspect in (culprit, innocent):
        known.note_failure(crash("a"), suspect, SimpleNamespace(node=SimpleNamespace(name="a"), began=1), "req", 2)
    with known.running(culprit, "a"):
        assert [known.must_wait(innocent, node, now=5) for node in "ab"] == [True, False]
    assert (known.must_wait(innocent, "a", now=5), known.check(innocent, now=5)) == (False, {"a"})
