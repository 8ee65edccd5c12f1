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
    """Compare routing policies on a simulated cluster. Needs no Ollama.

    For a seed, every policy meets the same arrivals, prompts and outcomes. Nobody is dropped at `max_wait_s`, so where
    a queue never settles, the times grow with --requests. Several scenarios are compared on the same requests.

    Without --data, prompts are generated and their outcomes are drawn around the priors. Such a run shows how a cluster
    queues, and not how good its models are. With --data, outcomes are ZeroEval's, from zeroeval/ or quality/zeroeval/
    in that folder, laid out as `python -m lmedge_lab.evaluation --help` says. The prior and the predictors are fitted
    on one half of the prompts, and the other half is measured. The catalogue has seen each model's mean score. During a
    run the router learns lengths and speeds, and never which answers were right.

    --json prints `cells` and a `sweep` for each scenario. Each entry has a `policy`, a `rate`, a `theta` and `runs`,
    with these figures for each seed:

    \b
    mean_s, p95_s, first_token_s   From arrival, over the answered requests, without titles
    serving_ratio                  The share that was answered after waiting at most max_wait_s
    accuracy, best_tag_accuracy    The share that was right; and that of the best single tag
    loads                          Model loads in the run
    joules_per_request             `watts` times the time in which a node has a request
    title_mean_s                   The mean response time of titles
    utilisation                    By tier, the share of the run in which a node has a request
    """
    from lmedge.commands.simulate import Wishes, run_simulate

    wishes = Wishes(policy or [], rate or [], range(seed, seed + seeds), requests, theta, sweep or [], data, split_seed)
    run_simulate(scenarios or [], wishes, None if no_report else report, as_json)
