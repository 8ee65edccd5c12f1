"""The same traffic without LMEdge: on one node, and behind a least-connections balancer.

A rival is first come, first served, and answers each request with the tag that really answered it wherever it can.
So it gets LMEdge's choice of model for nothing, and a difference in time is not one of quality.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import Literal

from msgspec.structs import replace

from lmedge_config.schema import Routing
from lmedge_lab.replay.baseline import Baseline, times_of
from lmedge_lab.replay.cluster import MeasuredNode
from lmedge_lab.replay.engine import Answers, replay
from lmedge_lab.replay.findings import Rival
from lmedge_lab.replay.requests import Request

# A node is in the running if it can serve, with a tag that is good enough, this share of what the fullest node can.
_LEAST_COVER = 0.8
_NODES_TRIED = 2
# A rival that falls short on no more than this share of the requests is still compared as an equal.
_MOST_SHORTFALL = 0.02


def behind_balancer(baseline: Baseline) -> Rival | None:
    """None for a cluster of one node."""
    if len(baseline.nodes) == 1:
        return None
    machines = [node.machine for node in baseline.nodes]
    answers = replay(baseline.requests, machines, _in_turn(baseline.routing), lambda request: [request.ran.tag.key])
    return _rival(baseline, None, answers)


def best_single_node(baseline: Baseline) -> Rival | None:
    timed = [baseline.requests[number] for number in baseline.answers]
    covers = {node.name: [each for each in timed if _is_covered(node, each)] for node in baseline.nodes}
    least = max(_LEAST_COVER * max(map(len, covers.values())), 1)
    running = [node for node in baseline.nodes if len(covers[node.name]) >= least]
    running.sort(key=lambda node: sum(_work_s(node, each) for each in covers[node.name]) / len(covers[node.name]))
    rivals = []
    for node in running[:_NODES_TRIED]:
        choice = partial(_tag_on, {tag.name for tag in node.machine.tags})
        answers = replay(baseline.requests, [node.machine], _in_turn(baseline.routing), choice)
        if rival := _rival(baseline, node.name, answers):
            rivals.append(rival)
    # An equal that keeps up with LMEdge settles the question, so a quicker node that serves less must not hide it.
    return min(rivals, key=lambda r: (not r.like_for_like or r.standing == "slower", r.times.mean_s), default=None)


def _in_turn(routing: Routing) -> Routing:
    return replace(routing, policy="least-connections", epochs="events")


def _tag_on(held: Collection[str], request: Request) -> list[str]:
    """The real tag, or else the best that the node has of those that the request's model name allowed."""
    if request.ran.tag.key in held:
        return [request.ran.tag.key]
    others = [key for key in sorted(request.predictions) if key in held]
    return sorted(others, key=lambda key: (key in request.accepted, request.predictions[key].accuracy))[-1:]


def _is_covered(node: MeasuredNode, request: Request) -> bool:
    return node.name not in request.away and any(tag.name in request.accepted for tag in node.machine.tags)


def _work_s(node: MeasuredNode, request: Request) -> float:
    """A guess that only decides which nodes are tried. Streams share a node, so each further slot adds less."""
    [key] = _tag_on({tag.name for tag in node.machine.tags}, request)
    return node.work_s(key, request) / math.sqrt(node.machine.device.slots)


def _rival(baseline: Baseline, node: str | None, answers: Answers) -> Rival | None:
    if not (answers := {number: record for number, record in answers.items() if number in baseline.answers}):
        return None
    lmedge_s, own_s = baseline.means_s(answers)
    standing: Literal["slower", "same", "quicker"] = "slower" if own_s > lmedge_s else "quicker"
    if not baseline.differ(lmedge_s, own_s):
        standing = "same"
    pairs = [(baseline.requests[number], record.tag) for number, record in answers.items()]
    unserved, weaker = len(baseline.answers) - len(answers), sum(tag not in request.accepted for request, tag in pairs)
    other = sum(tag != request.ran.tag.key for request, tag in pairs)
    is_equal = unserved + weaker <= _MOST_SHORTFALL * len(baseline.answers)
    return Rival(node, times_of(answers), round(lmedge_s, 4), standing, unserved, other, weaker, is_equal)
