"""Resuming a broken answer, in the cases that turn on time."""

import pytest

from lmedge_predictors.request import Preferences
from lmedge_proxy.backends.faults import ConnectionLost, SharedWindowFull
from lmedge_proxy.events import Finished
from lmedge_router.state.changes import Down
from tests.lifecycle.offline import DONE, TOKEN


def lost(node):
    return ConnectionLost(node, "has gone")


def test_a_node_that_falls_silent_is_replaced_and_a_deadline_no_longer_holds(offline):
    cluster = offline()
    asked = cluster.chat(preferences=Preferences(deadline_s=30))
    cluster.reply(TOKEN)
    cluster.wait(70)
    assert [(call.node, call.request.messages[-1].text) for call in cluster.calls] == [("b", TOKEN.text)]
    cluster.reply(TOKEN, DONE)
    assert (type(asked.events[-1]), asked.events[-1].timings.answer_tokens) == (Finished, 51)


@pytest.mark.parametrize("goes_down", [False, True])
def test_it_waits_for_the_other_node_and_gets_the_first_error_if_that_goes_too(offline, goes_down):
    cluster = offline(discovery_s=600)
    asked = cluster.chat()
    cluster.chat(preferences=Preferences(node="b"))
    cluster.reply(TOKEN, lost)
    cluster.wait(5)
    assert [call.node for call in cluster.calls] == ["b"]
    if goes_down:
        cluster.do(cluster.discovery.apply, cluster.cluster.nodes["b"], Down("is off"))
    else:
        cluster.reply(DONE)
        cluster.reply(DONE)
    assert (asked.task.done(), asked.error and asked.error.message) == (True, "Node a has gone" if goes_down else None)


def test_a_node_whose_shared_window_overflowed_gets_half_as_many_streams_for_a_while(offline):
    def full(node):
        fault = SharedWindowFull(node, "is full")
        fault.streams = 4
        return fault

    cluster = offline("a", slots=4)
    for _ in range(4):
        cluster.chat()
    cluster.wait(1)
    for _ in range(4):
        cluster.reply(TOKEN, full)
    assert (len(cluster.calls), cluster.cluster.nodes["a"].slots) == (2, 2)
    cluster.wait(125)
    assert cluster.cluster.nodes["a"].slots == 4


def test_an_answers_company_is_its_mean_and_not_that_at_its_start(offline):
    cluster = offline("a", slots=4)
    first = cluster.chat()
    cluster.reply(TOKEN)
    cluster.wait(1)
    cluster.chat(), cluster.chat()
    cluster.wait(3)
    cluster.reply(DONE)
    assert first.tracer.trace.observations.other_streams == pytest.approx(1.5, abs=0.02)
