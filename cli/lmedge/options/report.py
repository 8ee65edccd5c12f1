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
    """Say whether LMEdge helped with your traffic, and what to change. Exits with 1 if there are too few traces."""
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
