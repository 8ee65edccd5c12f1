"""LMEdge's own replay: how well it matches what happened, and so which differences from it can be believed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from lmedge_config.schema import Routing
from lmedge_lab.replay.cluster import MeasuredNode
from lmedge_lab.replay.engine import Answers, replay
from lmedge_lab.replay.findings import Match, Times
from lmedge_lab.replay.requests import Request
from lmedge_lab.simulation.scenario import Machine

_OTHER_SEEDS = (1, 2)
_GOOD_DISTANCE, _FAIR_DISTANCE = 0.15, 0.35
_LEAST_MARGIN = 0.05
# Nobody notices a difference of less than this.
NOTICED_S = 0.02
# A replay that fails more than this share of the requests is not of the same traffic.
_MOST_LOST = 0.1


@dataclass(frozen=True)
class Baseline:
    requests: Sequence[Request]
    nodes: Sequence[MeasuredNode]
    routing: Routing
    answers: Answers
    match: Match

    def replay_on(self, machines: Sequence[Machine]) -> Answers:
        return replay(self.requests, machines, self.routing, _accepted)

    def means_s(self, other: Answers) -> tuple[float, float]:
        """Its own mean and the other's, over the requests that both answered. There must be one."""
        both = self.answers.keys() & other.keys()
        return mean_s(self.answers, both), mean_s(other, both)

    def differ(self, own_s: float, other_s: float) -> bool:
        return abs(own_s - other_s) > max(self.match.margin * own_s, NOTICED_S)


def mean_s(answers: Answers, numbers: Iterable[int]) -> float:
    return fmean(answers[number].response_s for number in numbers)


def times_of(answers: Answers) -> Times:
    return Times.of([record.response_s for record in answers.values()])


def baseline_of(requests: Sequence[Request], nodes: Sequence[MeasuredNode], routing: Routing) -> Baseline | None:
    """None if the replay could answer nothing."""
    machines = [node.machine for node in nodes]
    if not (machines and (answers := replay(requests, machines, routing, _accepted))):
        return None
    times, real_s = times_of(answers), sorted(requests[number].ran.observations.total_s for number in answers)
    scale_s = max(fmean(real_s), NOTICED_S)
    others = [replay(requests, machines, routing, _accepted, seed) for seed in _OTHER_SEEDS]
    means_s = [times.mean_s, *(mean_s(other, other) for other in others if other)]
    error = (times.mean_s - fmean(real_s)) / scale_s
    noise = (max(means_s) - min(means_s)) / max(times.mean_s, NOTICED_S)
    # A mean can be right by luck, so the match is judged by the Wasserstein distance between the two sets of times.
    replayed_s = sorted(record.response_s for record in answers.values())
    distance = fmean(abs(one - other) for one, other in zip(replayed_s, real_s, strict=True)) / scale_s
    quality: Literal["good", "fair", "poor"] = "good" if distance <= _GOOD_DISTANCE else "fair"
    if distance > _FAIR_DISTANCE or len(answers) < (1 - _MOST_LOST) * sum(request.ran.is_timed for request in requests):
        quality = "poor"
    same_node = fmean(record.node == requests[number].ran.node for number, record in answers.items())
    margin = max(abs(error) + noise, _LEAST_MARGIN)
    match = Match(times, round(error, 3), round(noise, 3), round(same_node, 3), quality, round(margin, 3))
    return Baseline(requests, nodes, routing, answers, match)


def _accepted(request: Request) -> frozenset[str]:
    return request.accepted
