"""Runs a scenario under several policies, rates and seeds."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from lmedge_lab.simulation.arrivals import read_trace
from lmedge_lab.simulation.measures import summarise
from lmedge_lab.simulation.results import Cell, Findings
from lmedge_lab.simulation.routing import with_policy
from lmedge_lab.simulation.running import lte_for, simulate, source_for
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.solver_gap import compare

# Without bilp, which solves a program in every epoch and is slow on any cluster.
_USUAL = ("lmedge", "paper", "paper:events", "least-connections", "load-aware", "random")
SWEEP = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5)


@dataclass(frozen=True)
class Study:
    """Its steps fill in `findings`, one run each, so that the caller can show progress."""

    findings: Findings
    steps: list[Callable[[], None]]


def _usual_policies(scenario: Scenario) -> tuple[str, ...]:
    """The scenario's own comes first."""
    return tuple(dict.fromkeys([scenario.routing.policy, *_USUAL]))


def check_study(scenario: Scenario, policies: tuple[str, ...]) -> None:
    """Finds the mistakes that would otherwise show only after a long wait."""
    for policy in policies:
        with_policy(scenario.routing, policy)
    if scenario.workload.arrivals != "poisson":
        read_trace(Path(scenario.workload.arrivals))


def prepare_study(
    scenario: Scenario,
    policies: tuple[str, ...],
    seeds: range,
    sweep: tuple[float, ...] = (),
    data: Path | None = None,
    split_seed: int = 0,
    time_solver: bool = False,
) -> Study:
    """With no policies named, the usual ones run. θ is swept for the first policy, at the middle rate."""
    policies = policies or _usual_policies(scenario)
    source, own_theta = source_for(scenario, data, split_seed), scenario.routing.theta
    findings = Findings(
        scenario.name, scenario.about, source.label, _network(scenario, data), len(scenario.machines),
        scenario.requests, scenario.routing.max_wait_s, list(seeds),
    )  # fmt: skip
    cells = {
        (policy, rate, own_theta): Cell(policy, rate, own_theta, []) for rate in scenario.rates for policy in policies
    }
    findings.cells = list(cells.values())
    middle = sorted(scenario.rates)[(len(scenario.rates) - 1) // 2]
    for theta in sorted(set(sweep)):
        findings.sweep.append(cells.setdefault((policies[0], middle, theta), Cell(policies[0], middle, theta, [])))

    def run(cell: Cell, seed: int) -> None:
        varied = dataclasses.replace(scenario, routing=replace(scenario.routing, theta=cell.theta))
        cell.runs.append(summarise(simulate(varied, cell.policy, cell.rate, seed, data, split_seed)))

    steps: list[Callable[[], None]] = [partial(run, cell, seed) for cell in cells.values() for seed in seeds]
    if time_solver:
        steps.append(lambda: findings.solver.extend(compare(scenario, source, seed=seeds[0])))
    return Study(findings, steps)


def _network(scenario: Scenario, data: Path | None) -> str:
    lte, parts = lte_for(scenario, data), []
    if any(machine.lte for machine in scenario.machines):
        parts.append("LTE traces replayed" if lte else "no LTE traces given")
    if any(machine.settings.bandwidth_mbps and not (machine.lte and lte) for machine in scenario.machines):
        parts.append("fixed bandwidth")
    elif not lte:
        parts.append("network time left out")
    return ", ".join(parts)
