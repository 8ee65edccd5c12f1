"""Seeded simulations. A change that moves these figures has changed how requests are routed."""

import dataclasses
from pathlib import Path

from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.measures import summarise
from lmedge_lab.simulation.running import simulate
from tests.pinned.literals import pinned


def test_the_results_of_each_policy_but_the_solvers():
    home = dataclasses.replace(load_scenario("home"), requests=40, warm_up=1)
    found = []
    for name, scenario in (("home", home), ("faulty", load_scenario(Path(__file__).with_name("faulty.yaml")))):
        for policy in ("lmedge", "paper", "random", "load-aware", "least-connections"):
            run = simulate(scenario, policy, seed=1)
            summary, attempts = summarise(run), sum(record.attempts for record in run.records)
            figures = f"mean {summary.mean_s:.2f} s, {summary.loads} loads, {attempts} attempts"
            found.append(f"{name} {policy}: {figures}, failed {dict(sorted(summary.failures.items()))}")
    assert found == pinned("simulated.txt", found)
