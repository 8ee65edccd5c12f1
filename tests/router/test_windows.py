import pytest

from lmedge_router.plan import plan
from lmedge_router.state.changes import LoadedListed, Running
from lmedge_router.state.node import Loaded
from tests.builders import make_cluster, make_tag, make_ticket

CASES = {
    "cold, and the default will do": ({}, None),
    "the default is too small": ({"prompt_tokens": 5_000}, 8_192),
    "the answer needs room too": ({"prompt_tokens": 3_900}, 8_192),
    "a short answer needs little": ({"prompt_tokens": 3_900, "max_tokens": 50}, None),
    "a long answer was asked for": ({"prompt_tokens": 3_000, "max_tokens": 2_000}, 8_192),
    "a huge max_tokens is no reason to grow": ({"max_tokens": 100_000}, None),
    "growth doubles": ({"prompt_tokens": 17_000}, 32_768),
    "growth stops at the model's limit": ({"prompt_tokens": 9_000, "limit": 10_000}, 10_000),
    "growth stops at the node's memory": ({"prompt_tokens": 9_000, "memory_gb": 3.2}, 10_240),
    "a larger resident window is kept": ({"resident": 16_384}, 16_384),
    "a smaller resident window is kept while it fits": ({"resident": 1_024}, 1_024),
    "a smaller resident window gives way to the default": ({"resident": 1_024, "prompt_tokens": 2_000}, None),
    "a resident window above max_context counts": ({"resident": 131_072, "prompt_tokens": 90_000}, 131_072),
    "the Modelfile's window holds": ({"modelfile": 16_384, "prompt_tokens": 9_000}, None),
    "the client's num_ctx is a minimum": ({"min_window": 6_000}, 8_192),
    "the client's num_ctx does not shrink a window": ({"min_window": 2_048, "resident": 8_192}, 8_192),
    "the client's num_ctx is not left to a guessed default": ({"min_window": 4_096}, 4_096),
    "the client's num_ctx is capped as Ollama caps it": ({"min_window": 20_000, "limit": 8_192}, 8_192),
    "an estimate just over the limit is left to the node": ({"prompt_tokens": 34_000}, 32_768),
    "a true count just over the limit is not": ({"prompt_tokens": 34_000, "least_tokens": 34_000}, "refused"),
    "a cold load makes room for the whole of a real limit": ({"max_tokens": 8_000}, 8_192),
    "which is no reason to reload": ({"max_tokens": 8_000, "resident": 4_096}, 4_096),
}


def window_sent(cluster, ticket):
    placements = plan([ticket], cluster.view(), 0.0)
    if not placements:
        return "refused"
    return placements[0].window if placements[0].pin_window else None


@pytest.mark.parametrize(("case", "window"), CASES.values(), ids=CASES)
def test_the_window_that_is_sent(case, window):
    case = dict(case)
    tag = make_tag(context_limit=case.pop("limit", 131_072), modelfile_window=case.pop("modelfile", None))
    cluster = make_cluster({"name": "a", "tags": [tag], "memory_gb": case.pop("memory_gb", None)})
    if resident := case.pop("resident", None):
        cluster.apply(cluster.nodes["a"], LoadedListed([Loaded("m", resident, 0, 0)]), 0)
    assert window_sent(cluster, make_ticket(**case)) == window


def test_a_nodes_default_is_learned_from_one_tag_for_all():
    first, second = make_tag("first"), make_tag("m")
    cluster = make_cluster({"name": "a", "tags": [first, second]})
    cluster.apply(cluster.nodes["a"], Running(first, 4_096), 0)
    cluster.apply(cluster.nodes["a"], LoadedListed([Loaded("first", 32_768, 0, 0)]), 0)
    assert window_sent(cluster, make_ticket(prompt_tokens=20_000)) is None


def test_a_tag_with_room_for_the_answer_beats_one_without():
    tight, roomy = make_tag("tight", gb=1, context_limit=8_192), make_tag("roomy", gb=5)
    ticket = make_ticket(accuracy={"tight": 0.8, "roomy": 0.8}, prompt_tokens=8_100)
    assert plan([ticket], make_cluster({"name": "a", "tags": [tight, roomy]}).view(), 0.0)[0].tag == "roomy"


@pytest.mark.parametrize(
    ("best_limit", "other_limit", "asked"),
    [(131_072, 2_048, {"min_window": 65_536}), (8_192, 131_072, {"prompt_tokens": 6_200, "max_tokens": 4_096})],
)
def test_a_generous_limit_does_not_cost_the_best_tag(best_limit, other_limit, asked):
    tags = [make_tag("best", context_limit=best_limit), make_tag("other", context_limit=other_limit)]
    ticket = make_ticket(accuracy={"best": 0.9, "other": 0.3}, **asked)
    assert plan([ticket], make_cluster({"name": "a", "tags": tags}).view(), 0.0)[0].tag == "best"
