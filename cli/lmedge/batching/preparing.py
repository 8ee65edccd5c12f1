"""Decides whether a run goes on from an earlier one, and checks every line before a new one begins."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec
from msgspec.structs import replace

from lmedge.batching.job import Job, Line
from lmedge.batching.journal import Journal, Plan
from lmedge.batching.output import Output
from lmedge.failure import CommandError, InputError
from lmedge.terminal import warn
from lmedge_config.tables import BadRow

_MISTAKES_SHOWN = 200


def prepare(
    path: Path, job: Job, journal: Journal, output: Output, restart: bool, retry_failed: bool, note: Callable[[], None]
) -> None:
    """Leaves the journal and the output in step. `note` is called for each line that is checked."""
    earlier, options = journal.plan, hashlib.sha256(msgspec.json.encode(job.options)).hexdigest()
    output.verify()
    plan, has_results = Plan(_sha256(path), options), journal.counts()[1] > 0
    is_same_input = earlier is not None and earlier.input_sha256 == plan.input_sha256
    if has_results and not output.path.exists():
        warn(f"{output.path} is gone, so the batch begins again.")
        restart = True
    if earlier and is_same_input and earlier.options_sha256 == options and not restart:
        plan, job.layout = earlier, earlier.layout
    elif has_results and not restart:
        changed = "The options differ from those with which" if is_same_input else f"{path} has changed since"
        raise CommandError(
            f"{changed} {output.path} was begun. Choose another --output, or discard its answers with --restart."
        )
    else:
        plan = _begin(path, job, journal, output.outdated(plan), note)
    output.take_up(plan, job.header())
    if retry_failed and journal.counts()[2]:
        output.reopen_failed(plan)
        output.take_up(plan, job.header())


def _begin(path: Path, job: Job, journal: Journal, plan: Plan, note: Callable[[], None]) -> Plan:
    """If there is a mistake, the journal stays as it was."""

    def counted() -> Iterator[Line | BadRow]:
        for line in job.lines():
            note()
            yield line

    with journal.transaction():
        mistakes = 0
        for mistakes, mistake in enumerate(journal.put_lines(counted()), 1):
            if mistakes <= _MISTAKES_SHOWN:
                warn(f"{path}, line {mistake.line}: {mistake.problem}")
        if mistakes:
            shown = f" The first {_MISTAKES_SHOWN} are above." if mistakes > _MISTAKES_SHOWN else ""
            raise InputError(f"{path} has {mistakes:,} mistake{'s' * (mistakes > 1)}, so nothing was run.{shown}")
        if not journal.counts()[0]:
            raise InputError(f"{path} has no rows or requests.")
        if _sha256(path) != plan.input_sha256:
            raise CommandError(f"{path} changed while it was being read. Run again once it is whole.")
        journal.put_plan(plan := replace(plan, layout=job.layout))
    return plan


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
