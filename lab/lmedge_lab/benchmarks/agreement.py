"""The simulator against the real proxy, on the same nodes, warm-up, arrivals, prompts and answer lengths.

The router's time constants are in real seconds, so neither clock is scaled: both get the same faster devices.
"""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from lmedge_config.schema import LearningSettings
from lmedge_lab.benchmarks.deployment import BenchmarkError, deployed, side_by_side, sped_up
from lmedge_lab.benchmarks.overheads import Overhead, overhead_lines, overheads_of
from lmedge_lab.benchmarks.playing import Reply, connected
from lmedge_lab.simulation.engine import Engine
from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.outcomes import Source
from lmedge_lab.simulation.routing import with_policy
from lmedge_lab.simulation.running import source_for
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.workload import Workload, make_workload

TOLERANCE = 0.15
# The simulator has neither retraining nor probes.
_LEARNING = LearningSettings(retrain_traces=0, probe_s=0)


class Pair(NamedTuple):
    policy: str
    seed: int
    simulated: list[Reply]
    real: list[Reply]
    overheads: list[Overhead]


def measure_agreement(
    policies: Sequence[str], seeds: int, requests: int, rate: float, speedup: float, at_once: int
) -> list[Pair]:
    """`rate` is at the devices' own speed."""
    home = dataclasses.replace(sped_up(load_scenario("home"), speedup), requests=requests, warm_up=1)
    source = source_for(home)
    scenarios = {name: dataclasses.replace(home, routing=with_policy(home.routing, name)) for name in policies}
    workloads = [make_workload(home, source, rate * speedup, seed) for seed in range(seeds)]
    cases = [(policy, workload) for policy in scenarios for workload in workloads]
    real = asyncio.run(side_by_side([partial(_real, scenarios[name], workload) for name, workload in cases], at_once))
    return [
        Pair(policy, workload.seed, _simulated(scenarios[policy], workload, source), *measured)
        for (policy, workload), measured in zip(cases, real, strict=True)
    ]


def agreement_lines(pairs: Sequence[Pair]) -> Iterator[str]:
    for policy in dict.fromkeys(pair.policy for pair in pairs):
        own = [pair for pair in pairs if pair.policy == policy]
        simulated = [reply for pair in own for reply in pair.simulated]
        real = [reply for pair in own for reply in pair.real]
        yield f"{f'{policy}, {len(real)} requests':<36}{'simulated':>10}{'real':>10}{'gap':>9}"
        expected, found = _times_s(simulated), _times_s(real)
        for name in found:
            verdict = "within" if abs(expected[name] - found[name]) <= TOLERANCE * found[name] else "OUTSIDE"
            yield f"{_row(name, expected[name], found[name])}  {verdict} {TOLERANCE:.0%}"
        yield _row("mean wait, s", fmean(r.wait_s for r in simulated), fmean(r.wait_s for r in real))
        for pair in own:
            means_s = (fmean(reply.response_s for reply in replies) for replies in (pair.simulated, pair.real))
            yield _row(f"mean response of seed {pair.seed}, s", *means_s)
        counts = Counter(reply.node for reply in simulated), Counter(reply.node for reply in real)
        for node, _ in (counts[0] + counts[1]).most_common():
            one, other = (count[node] / len(real) for count in counts)
            yield f"  {f'share of {node}':<34}{one:>10.1%}{other:>10.1%}{100 * (one - other):>+8.1f} points"
        yield from overhead_lines([each for pair in own for each in pair.overheads], fmean(r.response_s for r in real))


def _times_s(replies: Sequence[Reply]) -> dict[str, float]:
    response_s = [reply.response_s for reply in replies]
    return {
        "mean response, s": fmean(response_s),
        "p95 response, s": float(np.percentile(response_s, 95)),
        "mean first token, s": fmean(reply.first_token_s for reply in replies),
    }


def _row(name: str, simulated: float, real: float) -> str:
    return f"  {name:<34}{simulated:>10.3f}{real:>10.3f}" + (f"{simulated / real - 1:>+9.1%}" if real else "")


async def _real(scenario: Scenario, workload: Workload, started: asyncio.Barrier) -> tuple[list[Reply], list[Overhead]]:
    async with deployed(scenario, workload, _LEARNING) as url, connected(url) as client:
        await started.wait()
        await client.warm_up(workload.warm_up)
        replies = await client.play(scenario.model, workload.conversations)
        return replies, overheads_of(scenario, replies, await client.traces(replies))


def _simulated(scenario: Scenario, workload: Workload, source: Source) -> list[Reply]:
    # The usual rest, in which every model unloads, would take the real proxy twenty minutes.
    run = Engine(scenario, workload, source.predictor()).run(rest_s=0)
    replies = []
    for record in run.records:
        if record.failure or record.node is None or record.first_token_at_s is None:
            raise BenchmarkError(f"a simulated request failed: {record.failure}")
        first_token_s = record.first_token_at_s - record.arrival_s
        replies.append(Reply(str(record.number), record.node, record.response_s, first_token_s, record.wait_s))
    return replies
