"""Sums up a run. Title requests, which nobody waits for, count only where they are named."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from lmedge_lab.simulation.records import Run

_LEAST_WINDOW = 2_048


class Summary(Struct, frozen=True):
    """A time is None when no request was answered."""

    requests: int
    mean_s: float | None
    p95_s: float | None
    first_token_s: float | None
    wait_s: float | None
    serving_ratio: float
    accuracy: float
    best_tag: str
    best_tag_accuracy: float
    failures: dict[str, int]
    loads: int
    joules_per_request: float | None  # of the nodes whose watts are given, while they work
    title_mean_s: float | None
    preemptions: int
    utilisation: dict[str, float]  # by tier
    answers: dict[str, dict[str, int]]  # by kind of prompt, then by tag


def summarise(run: Run) -> Summary:
    machines, chats = run.scenario.machines, [record for record in run.records if not record.background]
    answered = [record for record in chats if not record.failure]
    times = [record.response_s for record in answered]
    right = Counter(tag for record in chats for tag, outcome in record.question.outcomes.items() if outcome.correct)
    fitting = {t.name for m in machines for t in m.tags if t.memory_bytes(_LEAST_WINDOW) <= m.device.memory_bytes}
    best = max(
        (tag.name for tag in run.scenario.tags if tag.name in fitting or not fitting), key=lambda name: right[name]
    )
    joules = [run.busy_s[machine.name] * machine.settings.watts for machine in machines if machine.settings.watts]
    tiers = defaultdict(list)
    for machine in machines:
        tiers[machine.tier].append(run.busy_s[machine.name] / (run.span_s or 1))
    answers: dict[str, Counter[str]] = defaultdict(Counter)
    for record in run.records:
        if record.tag and not record.failure:
            answers[record.question.kind][record.tag] += 1
    return Summary(
        requests=len(chats),
        mean_s=_mean(times),
        p95_s=float(np.percentile(times, 95)) if times else None,
        first_token_s=_mean([r.first_token_at_s - r.arrival_s for r in answered if r.first_token_at_s is not None]),
        wait_s=_mean([record.wait_s for record in answered]),
        serving_ratio=sum(record.wait_s <= run.scenario.routing.max_wait_s for record in answered) / len(chats),
        accuracy=sum(record.correct for record in answered) / len(chats),
        best_tag=best,
        best_tag_accuracy=right[best] / len(chats),
        failures=dict(Counter(record.failure for record in chats if record.failure)),
        loads=sum(run.loads.values()),
        joules_per_request=sum(joules) / len(chats) if joules else None,
        title_mean_s=_mean([record.response_s for record in run.records if record.background and not record.failure]),
        preemptions=sum(record.preemptions for record in run.records),
        utilisation={tier: sum(shares) / len(shares) for tier, shares in tiers.items()},
        answers={kind: dict(counts) for kind, counts in answers.items()},
    )


def _mean(values: Sequence[float]) -> float | None:
    return sum(values) / len(values) if values else None
