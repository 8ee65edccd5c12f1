"""How long a node may be silent, and how long a request may wait. Silence has its default limits of 60 s."""

import pytest

from lmedge_predictors.request import Preferences, Tool
from lmedge_router.state.changes import Down
from tests.lifecycle.offline import CHAT, DONE, TOKEN
from tests.queueing import TITLE


def measured(offline, nodes="a", **options):
    """The first node has answered once, at 50 tokens a second, so its time limits get little extra."""
    cluster = offline(nodes, **options)
    cluster.chat()
    cluster.reply(TOKEN, DONE)
    return cluster


def seconds_until_hung_up(cluster):
    call, began = cluster.calls[0], cluster.now
    while call in cluster.calls:
        cluster.wait(1)
    return round(cluster.now - began)


def test_a_node_that_sends_nothing_gets_one_more_try_of_twice_the_time(offline):
    cluster = measured(offline)
    asked = cluster.chat()
    assert [seconds_until_hung_up(cluster) for _ in range(2)] == [61, 121]
    assert (asked.error.status, asked.error.code) == (504, "node_timeout")
    assert "timeouts.first_token_s" in asked.error.message


def test_each_token_starts_the_limit_again(offline):
    cluster = measured(offline)
    asked = cluster.chat()
    for _ in range(5):
        cluster.wait(59)
        cluster.reply(TOKEN)
    assert seconds_until_hung_up(cluster) == 61
    assert ("timeouts.token_gap_s" in asked.error.message, len(cluster.sent)) == (True, 2)


def test_a_request_with_tools_may_be_silent_for_a_whole_answer(offline):
    cluster = measured(offline)
    cluster.chat(tools=(Tool("tide", "", {}),), max_tokens=1_000)
    assert seconds_until_hung_up(cluster) == 61 + 4 * 1_000 / 50


@pytest.mark.parametrize(("listed_after_s", "limit_s"), [(None, 200), (30, 30)])
def test_a_load_gets_extra_time_until_the_model_is_listed(offline, listed_after_s, limit_s):
    """The file of 2 GB would take 200 s from the slowest memory card."""
    cluster = measured(offline, loaded=(), discovery_s=1)
    cluster.wait(1)
    cluster.chat()
    if listed_after_s:
        cluster.loop.call_later(listed_after_s, cluster.loaded.append, CHAT.key)
    assert seconds_until_hung_up(cluster) == pytest.approx(limit_s + 61, abs=1)


@pytest.mark.parametrize(("nodes", "limit_s"), [("ab", 5), ("a", 61)])
def test_a_request_leaves_a_node_that_is_down_early_only_if_there_is_another(offline, nodes, limit_s):
    cluster = measured(offline, nodes, discovery_s=600)
    cluster.chat(preferences=Preferences(node="a"))
    cluster.do(cluster.discovery.apply, cluster.cluster.nodes["a"], Down("is off"))
    assert seconds_until_hung_up(cluster) == pytest.approx(limit_s, abs=1)


@pytest.mark.parametrize("kind", ["chat", "embed"])
def test_waiting_ends_at_the_limit(offline, kind):
    cluster = offline("a", routing={"max_wait_s": 30})
    _, second = (getattr(cluster, kind)() for _ in range(2))
    cluster.wait(29.9)
    assert second.error is None
    cluster.wait(0.2)
    assert second.error.code == "wait_exceeded"


def test_the_time_that_a_background_task_ran_before_it_was_preempted_is_not_waiting(offline):
    cluster = offline("a", routing={"max_wait_s": 30})
    title = cluster.chat(TITLE)
    cluster.wait(40)
    cluster.chat()
    cluster.wait(20)
    for _ in range(2):
        cluster.reply(TOKEN, DONE)
    assert [call.request.messages[0].text for call in cluster.sent] == [TITLE, "Hello", TITLE]
    assert (title.task.result(), title.tracer.trace.retried[0].code) == (None, "preempted")
