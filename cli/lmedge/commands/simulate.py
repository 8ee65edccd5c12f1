"""`lmedge simulate`."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace
from rich.console import Console
from rich.progress import track

from lmedge.failure import CommandError
from lmedge.terminal import print_json, print_table, say
from lmedge_config import values
from lmedge_config.schema import SettingsError, Share
from lmedge_lab.reports.simulation import simulation_report
from lmedge_lab.reports.simulation_tables import Table, comparison_table, conditions, notes, results_table
from lmedge_lab.simulation.loading import load_scenario
from lmedge_lab.simulation.results import Findings
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.schema import Rate
from lmedge_lab.simulation.study import SWEEP, check_study, prepare_study

_SHORT_RUN_REQUESTS = 120


class Wishes(NamedTuple):
    """The flags as they were typed."""

    policies: Sequence[str]
    rates: Sequence[str]
    seeds: range
    requests: int | None
    theta: str | None
    sweep: Sequence[str]
    data: Path | None
    split_seed: int


def run_simulate(names: Sequence[str], wishes: Wishes, report: Path | None, as_json: bool) -> None:
    if not names:
        names, wishes = ["home"], wishes._replace(requests=wishes.requests or _SHORT_RUN_REQUESTS)
    scenarios = _scenarios(names, wishes)
    policies = tuple(dict.fromkeys(name.lower() for name in _items(wishes.policies)))
    sweep = _numbers("--sweep", _items(wishes.sweep), Share) or (SWEEP if report else ())
    for scenario in scenarios:
        check_study(scenario, policies)
    if report and (report.is_dir() or not os.access(report.parent, os.W_OK)):
        raise CommandError(f"The report cannot be written to {report}: name a file in a folder that can be written.")

    console = Console(stderr=True)
    with console.status("Preparing prompts and predictors"):
        studies = [
            prepare_study(s, policies, wishes.seeds, sweep, wishes.data, wishes.split_seed, bool(report))
            for s in scenarios
        ]
    steps = [step for study in studies for step in study.steps]
    for step in track(steps, "Simulating", console=console, transient=True, disable=not console.is_terminal):
        step()

    found = [study.findings for study in studies]
    (print_json if as_json else _print_findings)(found)
    if report:
        try:
            report.write_text(simulation_report(found), encoding="utf-8", errors="replace")
        except OSError as error:
            raise CommandError(f"The report cannot be written to {report}: {error.strerror}") from None
        if not as_json:
            say(f"The report, with plots: {report}")


def _scenarios(names: Sequence[str], wishes: Wishes) -> list[Scenario]:
    rates = _numbers("--rate", _items(wishes.rates), Rate)
    thetas = _numbers("--theta", [] if wishes.theta is None else [wishes.theta], Share)
    loaded = {name: load_scenario(name) for name in names}
    stems = [scenario.name for scenario in loaded.values()]
    return [
        dataclasses.replace(
            scenario,
            name=scenario.name if stems.count(scenario.name) == 1 else name,
            rates=rates or scenario.rates,
            requests=wishes.requests or scenario.requests,
            routing=replace(scenario.routing, theta=thetas[0]) if thetas else scenario.routing,
        )
        for name, scenario in loaded.items()
    ]


def _items(typed: Sequence[str]) -> list[str]:
    return [item for text in typed for item in text.replace(",", " ").split()]


def _numbers(flag: str, items: Sequence[str], annotation: Any) -> tuple[float, ...]:
    try:
        return tuple(dict.fromkeys(values.parse(item, annotation) for item in items))
    except ValueError as error:
        raise SettingsError(f"{flag} {error}") from None


def _print_findings(studies: Sequence[Findings]) -> None:
    for findings in studies:
        say(": ".join(filter(None, (findings.scenario, findings.about))), "bold")
        say(conditions(findings))
        say(f"Workload: {findings.outcomes}.")
        _print(results_table(findings.cells))
        for note in notes(findings):
            say(note, "dim")
        say()
    if len(studies) > 1:
        say("Scenarios compared", "bold")
        _print(comparison_table(studies))
        say()


def _print(table: Table) -> None:
    headers, rows = table
    print_table([header if header in ("scenario", "policy") else f">{header}" for header in headers], rows)
