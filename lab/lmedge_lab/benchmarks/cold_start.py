"""A proxy that knows nothing, on one tag and five unequal nodes at half load, against one that knows everything."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, product
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from lmedge_config.schema import LearningSettings
from lmedge_lab.benchmarks.deployment import deployed, faster, side_by_side, sped_up
from lmedge_lab.benchmarks.oracle import Arrival, Served, as_prompt, greedy, service_s
from lmedge_lab.benchmarks.overheads import Overhead, overhead_lines, overheads_of
from lmedge_lab.benchmarks.playing import Reply, connected
from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.outcomes import Source
from lmedge_lab.simulation.running import source_for
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.workload import Workload, make_workload
from lmedge_proxy.registry.trace import Trace

TARGET, SKIPPED = 1.35, 25
_LOAD = 0.5
# The smallest that every node of `home` holds, so that a run is short.
_TAG = "gemma2:2b"
_MILD_SPEEDS = (8, 4, 2, 1, 1)


class Case(NamedTuple):
    scenario: Scenario
    loaded: bool
    workload: Workload


class Trial(NamedTuple):
    """The lists are in order of arrival."""

    spread: str
    loaded: bool
    seed: int
    replies: list[Reply]
    traces: list[Trace]
    overheads: list[Overhead]
    oracle: list[Served]


def spreads(requests: int, speedup: float) -> list[Scenario]:
    """`home` as it is, and five copies of its fastest node slowed to a milder spread."""
    home = sped_up(load_scenario("home"), speedup)
    tags = tuple(tag for tag in home.tags if tag.name == _TAG)
    own = [dataclasses.replace(machine, tags=tags) for machine in home.machines]
    fastest = max(own, key=lambda machine: machine.device.decode_gb_s)
    mild = [
        dataclasses.replace(
            fastest,
            settings=replace(fastest.settings, name=f"node-{number}"),
            device=faster(fastest.device, speed / max(_MILD_SPEEDS)),
        )
        for number, speed in enumerate(_MILD_SPEEDS, 1)
    ]
    return [dataclasses.replace(home, machines=tuple(m), model=_TAG, requests=requests, warm_up=0) for m in (own, mild)]


def half_load(scenario: Scenario, source: Source) -> float:
    """In requests a second. A node's capacity is one over its mean time for a prompt, with the model loaded."""
    (tag,) = scenario.tags
    sizes = [(as_prompt(question.text).tokens, question.outcomes[tag.name].tokens) for question in source.measured]
    return _LOAD * sum(1 / fmean(service_s(m.device, tag, *size) for size in sizes) for m in scenario.machines)


def cases(seeds: int, requests: int, speedup: float) -> Iterator[Case]:
    for scenario in spreads(requests, speedup):
        source = source_for(scenario)
        rate = half_load(scenario, source)
        for loaded, seed in product((False, True), range(seeds)):
            yield Case(scenario, loaded, make_workload(scenario, source, rate, seed))


def oracle_of(case: Case) -> list[Served]:
    (tag,) = case.scenario.tags
    asked = [(each.start_s, each.turns[0].question) for each in case.workload.conversations]
    arrivals = [Arrival(at_s, as_prompt(question.text), question.outcomes[tag.name].tokens) for at_s, question in asked]
    return greedy(arrivals, [machine.device for machine in case.scenario.machines], tag, case.loaded)


def measure_cold_start(chosen: Sequence[Case], at_once: int) -> list[Trial]:
    return asyncio.run(side_by_side([partial(_trial, case) for case in chosen], at_once))


def cold_start_lines(trials: Sequence[Trial], skipped: int = SKIPPED) -> Iterator[str]:
    for (spread, loaded), group in groupby(trials, lambda trial: (trial.spread, trial.loaded)):
        own = list(group)
        real_s = [fmean(reply.response_s for reply in trial.replies[skipped:]) for trial in own]
        oracle_s = [fmean(served.response_s for served in trial.oracle[skipped:]) for trial in own]
        counted = [reply for trial in own for reply in trial.replies[skipped:]]
        ratio, nodes = fmean(real_s) / fmean(oracle_s), Counter(reply.node for reply in counted)
        yield f"{spread}, models {'loaded' if loaded else 'cold'}, {len(counted)} requests after the first {skipped}"
        yield f"  mean response  {fmean(real_s):.3f} s, against the oracle's {fmean(oracle_s):.3f} s"
        yield f"  ratio          {ratio:.2f}, {'within' if ratio <= TARGET else 'OUTSIDE'} {TARGET}"
        yield f"  by seed        {'  '.join(f'{a / b:.2f}' for a, b in zip(real_s, oracle_s, strict=True))}"
        yield f"  shares         {', '.join(f'{node} {n / len(counted):.0%}' for node, n in nodes.most_common())}"
        yield from overhead_lines([each for trial in own for each in trial.overheads[skipped:]], fmean(real_s))


async def _trial(case: Case, started: asyncio.Barrier) -> Trial:
    scenario, loaded, workload = case
    # Probes stay, as the product has them. Retraining would take the cores that the other runs keep time with.
    async with (
        deployed(scenario, workload, LearningSettings(retrain_traces=0), loaded) as url,
        connected(url) as client,
    ):
        await started.wait()
        replies = await client.play(scenario.model, workload.conversations)
        traces = await client.traces(replies)
    speeds = [machine.device.decode_gb_s for machine in scenario.machines]
    spread = ":".join(f"{speed / min(speeds):.0f}" for speed in speeds)
    overheads = overheads_of(scenario, replies, traces)
    return Trial(spread, loaded, workload.seed, replies, traces, overheads, oracle_of(case))
