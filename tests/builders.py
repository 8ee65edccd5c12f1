"""Tags, clusters and tickets for the tests that need no server."""

import math

from lmedge_config.schema import NodeSettings, Routing, Settings
from lmedge_lab.evaluation.outcomes import features_of
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictions
from lmedge_predictors.tag import Tag
from lmedge_router.plan import plan
from lmedge_router.state.changes import Observed, Running, TagsListed
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Ticket

_LEARNED = ("tags", "gb_s", "load_gb_s", "prefill_tokens_s", "resident")


def make_tag(name="m", gb=2.0, billions=3.0, quantization="Q4_K_M", can=(), **more):
    fields = {"digest": name, "weights": name, "context_limit": 131_072, "kv_bytes_per_token": 100_000} | more
    return Tag(
        key=name,
        name=name,
        parameters=billions * 1e9,
        quantization=quantization,
        file_bytes=int(gb * 1e9),
        capabilities=frozenset({"completion", *can}),
        **fields,
    )


def make_cluster(*nodes, **routing):
    """A node is a dict of its settings, with `tags` and, if it has been measured, `gb_s`.

    A measured node may also give `load_gb_s`, `prefill_tokens_s` (of its first tag) and its `resident` tags.
    """
    listed = [{key: value for key, value in node.items() if key not in _LEARNED} for node in nodes]
    cluster = Cluster(Settings(tuple(NodeSettings("http://unused", **n) for n in listed), routing=Routing(**routing)))
    for given, node in zip(nodes, cluster.nodes.values(), strict=True):
        cluster.apply(node, TagsListed(given["tags"]), 0)
        if "gb_s" in given:
            tag = given["tags"][0]
            node.speed.observe_pace(tag, given["gb_s"] / tag.read_gb, 0, 1)
            load_s = tag.file_bytes / 1e9 / given.get("load_gb_s", math.inf)
            timings = Timings(1_000, load_s=load_s, prefill_s=1_000 / given.get("prefill_tokens_s", math.inf))
            cluster.apply(node, Observed([Observation(features_of("Hello"), tag, timings, cold=True)]), 0)
        for tag in given.get("resident", ()):
            cluster.apply(node, Running(tag, 4_096), 0)
    return cluster


def make_ticket(id="t", accuracy=None, prompt_tokens=100, answer_tokens=100, **more):
    accuracy = accuracy or {"m": 0.8}
    count = len(accuracy)
    predictions = Predictions(
        tuple(accuracy), tuple(accuracy.values()), (float(prompt_tokens),) * count, (float(answer_tokens),) * count
    )
    return Ticket(id=id, predictions=predictions, **{"arrival": 0.0, "theta": 0.1, "prompt_bytes": 400} | more)


def placed(tickets, cluster, running=(), now=0.0):
    return {p.ticket_id: (p.tag, p.node) for p in plan(tickets, cluster.view(running), now)}


def running(cluster, *tickets, now=0.0):
    placements = plan(tickets, cluster.view(), now)
    assert len(placements) == len(tickets)
    return placements
