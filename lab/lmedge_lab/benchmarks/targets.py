"""The default policy against the paper's and against least connections, in the simulator."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean

from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.measures import Summary, summarise
from lmedge_lab.simulation.running import simulate
from lmedge_predictors.training.measures import Measures

_BASELINES = ("paper:events", "paper", "least-connections")


def check_targets(names: Sequence[str], data: Path | None, seeds: int) -> Iterator[tuple[str, Measures]]:
    """Each seed splits the prompts anew, since the split moves the predicted accuracies, and with them the load."""
    for scenario in map(load_scenario, names):
        for rate in scenario.rates:
            runs = {
                policy: [summarise(simulate(scenario, policy, rate, seed, data, seed)) for seed in range(seeds)]
                for policy in ("lmedge", *_BASELINES)
            }
            # Most people name one model for every question. That never swaps, so it can be the stronger baseline.
            one_tag = dataclasses.replace(scenario, model=runs["lmedge"][0].best_tag)
            runs[f"least-connections, {one_tag.model}"] = [
                summarise(simulate(one_tag, "least-connections", rate, seed, data, seed)) for seed in range(seeds)
            ]
            for policy, summaries in runs.items():
                yield f"{scenario.name} {rate:g} {policy}", _measures(summaries, runs["lmedge"])


def _measures(summaries: Sequence[Summary], default: Sequence[Summary]) -> Measures:
    means = [summary.mean_s or 0 for summary in summaries]
    ratios = [mean / (own.mean_s or 1) for mean, own in zip(means, default, strict=True)]
    return {
        "mean s": fmean(means),
        "times lmedge's": fmean(means) / fmean(own.mean_s or 1 for own in default),
        "least": min(ratios),
        "most": max(ratios),
        "p95 s": fmean(summary.p95_s or 0 for summary in summaries),
        "served": fmean(summary.serving_ratio for summary in summaries),
        "accuracy": fmean(summary.accuracy for summary in summaries),
        "of best tag's": fmean(s.accuracy for s in summaries) / fmean(s.best_tag_accuracy for s in summaries),
    }
