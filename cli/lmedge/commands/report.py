"""`lmedge report`."""

import os
from pathlib import Path

from rich.console import Console

from lmedge.failure import CommandError
from lmedge.terminal import print_json, say
from lmedge_lab.replay import wording
from lmedge_lab.replay.brief import Brief
from lmedge_lab.replay.findings import Findings
from lmedge_lab.replay.study import study
from lmedge_lab.reports.traffic import traffic_report
from lmedge_proxy.registry.store import RegistryError


def run_report(brief: Brief, output: Path, as_json: bool) -> bool:
    """Returns whether there were traces enough. Otherwise no page is written."""
    if output.is_dir() or not os.access(output if output.exists() else output.parent, os.W_OK):
        raise CommandError(f"The report cannot be written to {output}: name a file in a folder that can be written.")
    try:
        with Console(stderr=True).status("Replaying the traffic"):
            found = study(brief)
    except RegistryError as error:
        raise CommandError(str(error)) from None
    has_enough = found.verdict != "too_few"
    if has_enough:
        try:
            output.write_text(traffic_report(found), encoding="utf-8", errors="replace")
        except OSError as error:
            raise CommandError(f"The report cannot be written to {output}: {error.strerror}") from None
    if as_json:
        print_json(found)
    elif has_enough:
        _print(found)
        say(f"\nThe report: {output}")
    else:
        is_narrowed = brief.since is not None or brief.until is not None
        step = "Raise --requests" if found.latest_only else "Widen the period" if is_narrowed else "Serve more requests"
        say(found.answer)
        say(f"The traces were sought in {brief.data_dir}. {step}, or give another --data-dir.")
    return has_enough


def _print(found: Findings) -> None:
    headline, _, rest = found.answer.partition("\n")
    say(headline, "bold")
    say(rest)
    for line in filter(None, (wording.match(found), wording.period(found), *found.notes)):
        say(line, "dim")
    say()
    for number, advice in enumerate(found.advice, 1):
        say(f"{number}. {advice.text}\n     {advice.command}")
    if not found.advice:
        say(wording.no_advice(found))
