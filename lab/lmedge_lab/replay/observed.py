"""Sums up what really happened. Nothing here is simulated."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from lmedge_lab.replay.findings import Answerer, Phases
from lmedge_lab.replay.history import Ran


def time_spent(timed: Sequence[Ran]) -> Phases:
    return Phases(*(round(fmean(part), 4) for part in zip(*map(_parts_s, timed), strict=True)))


def _parts_s(ran: Ran) -> list[float]:
    """They add up to the response time, even where a node's own figures overlap."""
    seen, parts_s = ran.observations, list[float]()
    for part_s in (seen.wait_s, ran.loading_s, seen.prefill_s or 0, seen.decode_s or 0, seen.total_s):
        parts_s.append(max(min(part_s, seen.total_s - sum(parts_s)), 0))
    return parts_s


def answerers(timed: Sequence[Ran]) -> list[Answerer]:
    """Each tag on each node, the busiest first."""
    groups: dict[tuple[str, str], list[Ran]] = defaultdict(list)
    for ran in timed:
        groups[ran.tag.name, ran.node].append(ran)
    return [
        Answerer(
            model=model,
            node=node,
            requests=len(group),
            mean_s=round(fmean(ran.observations.total_s for ran in group), 4),
            loads=sum(ran.loading_s > 0 for ran in group),
        )
        for (model, node), group in sorted(groups.items(), key=lambda item: (-len(item[1]), item[0]))
    ]
