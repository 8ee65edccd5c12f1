"""Tries the most promising changes to the cluster in the replay, and keeps those that are worth making."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

from lmedge_config.model_names import tag_key
from lmedge_lab.devices import GB
from lmedge_lab.replay.baseline import NOTICED_S, Baseline, times_of
from lmedge_lab.replay.cluster import MeasuredNode
from lmedge_lab.replay.findings import Advice
from lmedge_lab.simulation.scenario import Machine

MOST_ADVICE = 3
# Each try is a whole replay.
_PULLS_TRIED, _KEEPS_TRIED, _DRAINS_TRIED = 3, 2, 2
# The first load after a start says nothing of a habit.
_FEWEST_LOADS = 2
# Without a node that adds nothing, the mean and the 95th percentile rise by no more than these shares.
_IDLE_MEAN, _IDLE_P95 = 0.02, 0.05


class Scope(NamedTuple):
    """What advice may be given about."""

    nodes: Collection[str]  # that are still in the cluster
    ollamas: Collection[str]  # nodes that can pull and load
    pullable: Collection[str]  # the keys of the tags that some Ollama holds
    needed: Collection[str]  # nodes that do work which the replay lacks


class _Change(NamedTuple):
    promise: float  # a rough guess at its worth, which only decides what is tried
    kind: Literal["pull", "keep_loaded", "drain"]
    node: MeasuredNode
    tag: str | None = None


def advise(baseline: Baseline, scope: Scope) -> list[Advice]:
    """The greatest gain comes first. Nothing is advised on the word of a replay that matches poorly."""
    if baseline.match.quality == "poor":
        return []
    nodes = [node for node in baseline.nodes if node.name in scope.nodes]
    ollamas = [node for node in nodes if node.name in scope.ollamas]
    changes = [
        *_likeliest(_pulls(baseline, ollamas, scope.pullable), _PULLS_TRIED, baseline),
        *_likeliest(_keeps(baseline, ollamas), _KEEPS_TRIED, baseline),
        *sorted(_drains(baseline, nodes, scope.needed), key=lambda change: -change.promise)[:_DRAINS_TRIED],
    ]
    found = [advice for change in changes if (advice := _tried(baseline, change))]
    chosen: list[Advice] = []
    for advice in sorted(found, key=lambda advice: -round(advice.gain, 2)):
        if not any(_overlap(advice, other) for other in chosen):
            chosen.append(advice)
    return chosen[:MOST_ADVICE]


def _likeliest(changes: Iterator[_Change], count: int, baseline: Baseline) -> list[_Change]:
    least_s = NOTICED_S * len(baseline.answers) / 2
    return sorted((change for change in changes if change.promise > least_s), key=lambda each: -each.promise)[:count]


def _overlap(one: Advice, other: Advice) -> bool:
    """Whether the two undo each other, or gain the same seconds. Of two spare nodes, one may be needed."""
    if "drain" in (one.kind, other.kind):
        return one.node == other.node or one.kind == other.kind
    return (one.kind, one.tag) == (other.kind, other.tag)


def _pulls(baseline: Baseline, nodes: Sequence[MeasuredNode], pullable: Collection[str]) -> Iterator[_Change]:
    """A pull's promise is the time that requests would have saved if they had had the node to themselves."""
    answered = [(baseline.requests[number], record) for number, record in baseline.answers.items()]
    for node in nodes:
        saved_s: Counter[str] = Counter()
        wanted = {key for key in pullable if node.memory_bytes(node.catalog[key]) <= node.sure_bytes}
        wanted -= {tag.name for tag in node.machine.tags}
        for request, record in answered:
            if not request.pinned_to and node.name not in request.away:
                saved_s.update(
                    {k: max(record.response_s - node.work_s(k, request), 0) for k in request.accepted & wanted}
                )
        yield from (_Change(saved_s[key], "pull", node, key) for key in sorted(saved_s))


def _keeps(baseline: Baseline, nodes: Sequence[MeasuredNode]) -> Iterator[_Change]:
    for node in nodes:
        kept = set(map(tag_key, node.facts.keep_loaded if node.facts else ()))
        for key, loads in sorted(node.loads.items()):
            if loads >= _FEWEST_LOADS and key not in kept:
                yield _Change(
                    loads * node.machine.device.load_s(node.catalog[key].file_bytes), "keep_loaded", node, key
                )


def _drains(baseline: Baseline, nodes: Sequence[MeasuredNode], needed: Collection[str]) -> Iterator[_Change]:
    """The nodes whose every request some other node could have taken, the least used first."""
    used = Counter(request.ran.node for request in baseline.requests)
    held = {node.name: {tag.name for tag in node.machine.tags} for node in nodes}
    for node in nodes:
        others = [name for name in held if name != node.name]
        own = [request for request in baseline.requests if request.ran.node == node.name]
        is_spare = all(
            not each.pinned_to and any(name not in each.away and each.accepted & held[name] for name in others)
            for each in own
        )
        if others and is_spare and node.name not in needed:
            yield _Change(-used[node.name], "drain", node)


def _changed(change: _Change) -> list[Machine]:
    """The node after the change. It is trusted only with the memory that it is known to have."""
    if change.tag is None:
        return []
    node, tag = change.node.machine, change.node.catalog[change.tag]
    node = dataclasses.replace(node, device=dataclasses.replace(node.device, memory_gb=change.node.sure_bytes / GB))
    if change.kind == "pull":
        return [dataclasses.replace(node, tags=(*node.tags, tag))]
    return [dataclasses.replace(node, keep_loaded=(*node.keep_loaded, tag))]


def _tried(baseline: Baseline, change: _Change) -> Advice | None:
    machines = [
        each for node in baseline.nodes for each in (_changed(change) if node is change.node else [node.machine])
    ]
    is_unused = change.kind == "drain" and all(each.node != change.node.name for each in baseline.answers.values())
    answers = baseline.answers if is_unused else baseline.replay_on(machines)
    if not baseline.answers.keys() <= answers.keys():
        return None
    before_s, after_s = baseline.means_s(answers)
    if change.kind == "drain":
        most_p95_s = (1 + _IDLE_P95) * baseline.match.times.p95_s
        is_worth_it = after_s <= (1 + _IDLE_MEAN) * before_s and times_of(answers).p95_s <= most_p95_s
    else:
        is_worth_it = after_s < before_s and baseline.differ(before_s, after_s)
    figures = round(after_s, 4), round(before_s - after_s, 4), round(1 - after_s / before_s, 3)
    return Advice(change.kind, change.node.name, change.tag, *figures) if is_worth_it else None
