"""The options of `lmedge simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from lmedge.options.common import AsJson


def simulate(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SCENARIO",
            help="home, office, first-day, testbed, testbed-29 or a YAML file. Default: a short run of home.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="Such as lmedge,paper,paper:events,bilp. Default: all but bilp."),
    ] = None,
    rate: Annotated[
        list[str] | None, typer.Option(metavar="N,...", help="Requests a second. Default: the scenario's rates.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1_000, help="How many runs of each policy at each rate.")] = 3,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="The first seed.")] = 0,
    requests: Annotated[
        int | None, typer.Option(min=1, max=1_000_000, help="In each run. Default: the scenario's.")
    ] = None,
    theta: Annotated[
        str | None, typer.Option(metavar="N", help="The accuracy tolerance, from 0 to 1. Default: the scenario's.")
    ] = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="N,...", help="The values of theta that the report compares.")
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Real outcomes and LTE traces. Default: outcomes drawn from the priors."),
    ] = None,
    split_seed: Annotated[int, typer.Option(help="Chooses the half of the data's prompts that is measured.")] = 0,
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where the HTML report goes.")] = Path("simulation.html"),
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Skip the report, and the runs only it needs.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Compare routing policies on a simulated cluster. Needs no Ollama."""
    from lmedge.commands.simulate import Wishes, run_simulate

    wishes = Wishes(policy or [], rate or [], range(seed, seed + seeds), requests, theta, sweep or [], data, split_seed)
    run_simulate(scenarios or [], wishes, None if no_report else report, as_json)
