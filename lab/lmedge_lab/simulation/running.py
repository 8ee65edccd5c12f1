"""The way in from Python: `summarise(simulate(load_scenario("home"), "lmedge", rate=0.3))`."""

import dataclasses
from pathlib import Path

from lmedge_lab.simulation.engine import Engine
from lmedge_lab.simulation.generated import generated_source
from lmedge_lab.simulation.network import Trace, read_lte
from lmedge_lab.simulation.outcomes import Source
from lmedge_lab.simulation.recorded import recorded_source
from lmedge_lab.simulation.records import Run
from lmedge_lab.simulation.routing import with_policy
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.workload import make_workload


def source_for(scenario: Scenario, data: Path | None = None, split_seed: int = 0) -> Source:
    return recorded_source(scenario, data, split_seed) if data else generated_source(scenario.tags)


def lte_for(scenario: Scenario, data: Path | None) -> tuple[Trace, ...]:
    return read_lte(data) if data and any(machine.lte for machine in scenario.machines) else ()


def simulate(
    scenario: Scenario,
    policy: str | None = None,
    rate: float | None = None,
    seed: int = 0,
    data: Path | None = None,
    split_seed: int = 0,
) -> Run:
    """The policy and the rate default to the scenario's own policy and its first rate."""
    if policy:
        scenario = dataclasses.replace(scenario, routing=with_policy(scenario.routing, policy))
    source = source_for(scenario, data, split_seed)
    workload = make_workload(scenario, source, rate or scenario.rates[0], seed)
    return Engine(scenario, workload, source.predictor(), lte_for(scenario, data)).run()
