"""Turns off each rule and cost term of the default policy in turn, in the simulator, and gives what that changes."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from unittest import mock

from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.measures import summarise
from lmedge_lab.simulation.running import simulate
from lmedge_lab.simulation.scenario import Scenario
from lmedge_router.costing.remaining import OVERRUN_SHARE

# Each rule, the name in the router that holds it, and the value that turns it off. The router needs no switches for it.
RULES: Mapping[str, tuple[str, object]] = {
    "old chats first": ("policies.order._OVERLOAD_S", -1),
    "shortest first under overload": ("policies.order._OVERLOAD_S", math.inf),
    "a load delays ageing": ("policies.order._LONG_WAIT_FOR_LOAD", 0.0),
    "users take turns": ("policies.order._FAIRNESS", 0.0),
    "crowding": ("policies.prices._MOST_BUSY", 0.0),
    "delay to later tickets": ("policies.prices.Prices._delay_price", 0.0),
    "eviction": ("costing.residency.Residency._price", lambda *_: None),
    "a load that pays off": ("policies.prices._TO_FOLLOW", 0),
    "probing new nodes": ("scouting._harmless_tag", lambda *_: None),
    "no waiting for an unmeasured node": ("policies.prices._UNMEASURED_S", 0.0),
    "cached prompts": ("policies.lookahead._Epoch._shares_cached", lambda *_: {}),
    "an answer may overrun": ("costing.remaining.OVERRUN_SHARE", 0.0),
    "planning again on an overrun": ("epochs.SOONEST_LOOK_S", math.inf),
    "the price of preempting": ("policies.preemption.Preemption.lost_s", lambda _: 0.0),
    "the harm of background work": ("policies.background.BackgroundPrices.others_s", lambda *_: 0.0),
    "slow tags set no floor": ("costing.assessment.PRACTICAL_S", math.inf),
    # One changed decision changes many later ones. This row barely alters a constant, and so shows that noise.
    "a change that matters (noise)": ("costing.remaining.OVERRUN_SHARE", 1.1 * OVERRUN_SHARE),
}


def ablate(
    names: Sequence[str], data: Path | None, seeds: int, requests: int | None
) -> Iterator[tuple[str, dict[str, float]]]:
    """First the figures with every rule on, and then for each rule, those without it over those."""
    for scenario in map(load_scenario, names):
        scenario = dataclasses.replace(scenario, requests=requests or scenario.requests)
        for rate in scenario.rates:
            whole = _figures(scenario, rate, seeds, data)
            yield f"{scenario.name} {rate:g}", whole
            for rule, (name, off) in RULES.items():
                with mock.patch(f"lmedge_router.{name}", off):
                    without = _figures(scenario, rate, seeds, data)
                yield f"  without {rule}", {key.removesuffix(" s"): without[key] / (whole[key] or 1) for key in whole}


def _figures(scenario: Scenario, rate: float, seeds: int, data: Path | None) -> dict[str, float]:
    rows = []
    for seed in range(seeds):
        run, by_user = simulate(scenario, "lmedge", rate, seed, data), defaultdict(list)
        summary, chats = summarise(run), [record for record in run.records if not record.background]
        for record in chats:
            by_user[record.owner].append(record.response_s)
        means_s = [fmean(times_s) for times_s in by_user.values()]
        # This is Jain's index of the users' mean response times: 1 if all are equal.
        fairness = fmean(means_s) ** 2 / (fmean(mean_s**2 for mean_s in means_s) or 1)
        rows.append((summary.mean_s or 0, summary.p95_s or 0, fairness, max(record.wait_s for record in chats)))
    return dict(
        zip(("mean s", "p95 s", "fairness", "longest wait s"), map(fmean, zip(*rows, strict=True)), strict=True)
    )
