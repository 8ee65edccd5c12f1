"""When a kept tag is loaded, on a fake clock."""

import pytest

from lmedge_config.schema import NodeSettings
from lmedge_predictors.traits import tag_from_name
from lmedge_router.state.node import Listing, Node, Resident
from lmedge_router.state.warm_set import WarmSet

KEPT, OTHER = tag_from_name("llama3.2:3b"), tag_from_name("gemma2:2b")


def warm(*keep_loaded, **settings):
    node = Node(NodeSettings("http://pi:11434", "pi", keep_loaded=tuple(tag.key for tag in keep_loaded), **settings))
    node.note_tags(Listing({tag.key: tag for tag in (KEPT, OTHER)}, {}))
    return WarmSet(node, 0)


def hold(each, *tags):
    each.node.resident = {tag.weights: Resident(tag.key, 4096, False) for tag in tags}


def wait_s(each, since):
    return next(now - since for now in range(since, since + 10_000) if each.due(False, now))


def test_an_empty_node_is_loaded_a_second_after_it_was_last_busy():
    each = warm(KEPT)
    assert [each.due(True, now) for now in range(50)] == [None] * 50
    assert wait_s(each, 49) == 1


def test_a_user_who_keeps_coming_back_for_another_model_is_left_alone_for_longer():
    each, now, waits_s = warm(KEPT), 0, []
    for _ in range(5):
        hold(each, OTHER)
        waits_s.append(wait_s(each, now))
        hold(each, KEPT)
        each.note_loaded(KEPT, frozenset({OTHER.weights}), now := now + waits_s[-1])
        each.due(False, now)
    assert waits_s == [10, 30, 90, 270, 300]
    hold(each, OTHER)
    assert wait_s(each, now + 3_600) == 10


def test_short_requests_between_two_looks_count_as_use():
    each = warm(KEPT)
    hold(each, OTHER)
    for now in range(100):
        each.node.used_at = now - now % 8
        assert each.due(False, now) is None


def test_a_loaded_tag_is_renewed_well_before_it_expires():
    each = warm(KEPT)
    hold(each, KEPT)
    assert wait_s(each, 0) == 1_200
    each.note_loaded(KEPT, frozenset({KEPT.weights}), 1_200)
    each.node.runner_used_at[KEPT.weights] = 2_000
    assert wait_s(each, 2_000) == 1_200


def test_a_failed_load_is_tried_again_less_and_less_often():
    each, now, waits_s = warm(KEPT), 5, []
    for _ in range(3):
        each.note_failed(KEPT, "it broke", now)
        assert each.plan() == ([], ["Node pi does not keep llama3.2:3b loaded: it broke."])
        waits_s.append(wait_s(each, now))
        now += waits_s[-1]
    assert waits_s == [30, 60, 120]


@pytest.mark.parametrize(("memory_gb", "kept"), [(1, []), (3, [KEPT]), (8, [KEPT, OTHER])])
def test_the_first_tags_that_fit_memory_gb_are_kept(memory_gb, kept):
    tags, problems = warm(KEPT, OTHER, memory_gb=memory_gb).plan()
    assert (tags, len(problems)) == (kept, 2 - len(kept))
    assert all(f"its memory_gb is {memory_gb}" in problem for problem in problems)


def test_tags_are_taken_not_to_fit_only_once_two_loads_in_a_row_have_shown_it():
    each, given_up = warm(KEPT, OTHER), []
    for loaded, evicted in ((OTHER, KEPT), (KEPT, OTHER)):
        hold(each, loaded)
        given_up.append(each.note_loaded(loaded, frozenset({evicted.weights}), 0))
    assert (given_up, each.plan()[0]) == ([None, OTHER], [KEPT])
