"""The options of `lmedge report`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from lmedge.options.common import AsJson, Config, DataDir, load
from lmedge_config.moments import moment
from lmedge_config.schema import SettingsError
from lmedge_lab.replay.brief import FEWEST_REQUESTS, MOST_REQUESTS, USUAL_REQUESTS, brief_of

_FORMS = "an age such as 24h or 7d, an ISO date or date-time, or Unix seconds"


def report(
    output: Annotated[
        Path, typer.Option("--output", "--report", "-o", metavar="FILE", help="Where the HTML page goes.")
    ] = Path("report.html"),
    since: Annotated[str | None, typer.Option(metavar="WHEN", help=f"Only requests from then on: {_FORMS}.")] = None,
    until: Annotated[str | None, typer.Option(metavar="WHEN", help="Only requests before then.")] = None,
    requests: Annotated[
        int, typer.Option(min=FEWEST_REQUESTS, max=MOST_REQUESTS, help="Use at most this many, the latest.")
    ] = USUAL_REQUESTS,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: AsJson = False,
) -> None:
    """Say whether LMEdge helped with your traffic, and what to change.

    It reads the registry, and needs no server and no stored prompts. With under 30 answered chats it writes no page,
    and exits with 1.

    The recorded arrivals, lengths and conversations run in the simulator at each node's mean measured speeds: with
    LMEdge, on the best single node, and behind a least-connections balancer. The rivals use the model that really
    answered wherever they hold it, and the balancer has one queue, which flatters it. A difference counts only above
    the replay's error plus its spread over three seeds, and never under 5%. If the replayed times are over 35% from the
    real ones (by Wasserstein distance), there is no verdict or advice.

    Only the likeliest few changes are tried, each alone. A pull must fit in the node's `memory_gb`, or in what it was
    seen to hold. A tag that never ran on a node gets a speed scaled by its size. Embeddings, probes, failed requests
    and nodes that never answered are left out. Conversations and keep-alives are inferred from sizes and loads.

    --json prints:

    \b
    verdict, answer       helped, no_gain, slower, unclear or too_few; and the same in words
    requests, requests_needed, first_at, last_at, latest_only, left_out, model_choices
                          What was counted
    observed, time_spent, models
                          Measured times
    replay                Simulated times, error, noise, same_node, quality, margin
    single_node, least_connections
                          Simulated times, node, lmedge_mean_s, standing, unserved, other_model, weaker_model,
                          like_for_like
    advice                kind, node, tag, text, command, and simulated mean_s, gain_s, gain
    notes                 Caveats
    """
    now = time.time()
    since_at, until_at = _moment("--since", since, now), _moment("--until", until, now)
    if since_at is not None and until_at is not None and since_at >= until_at:
        raise SettingsError(f"--since {since} is not before --until {until}")
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.report import run_report

    if not run_report(brief_of(settings, since_at, until_at, requests), output, as_json):
        raise typer.Exit(1)


def _moment(flag: str, text: str | None, now: float) -> float | None:
    try:
        return None if text is None else moment(text, now)
    except ValueError as error:
        raise SettingsError(f"{flag} {error}") from None
