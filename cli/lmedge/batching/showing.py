"""A batch's progress while it runs, and its summary."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from msgspec import Struct
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from lmedge.batching.journal import Journal
from lmedge.batching.sending import Tally
from lmedge.terminal import plain, print_table, say

_LOOK_S, _LOG_S = 0.25, 10.0
# The time left goes by the pace of about the last ten minutes.
_LOOKS_KEPT = int(600 / _LOOK_S)
_ERRORS_SHOWN = 5


class Share(Struct):
    model: str
    node: str
    lines: int
    prompt_tokens: int
    response_tokens: int


class Failure(Struct):
    message: str
    lines: int
    first_line: int  # in the input


class Summary(Struct):
    lines: int
    answered: int
    failed: int
    ran: int  # in this run
    time_s: float
    data: list[Share]
    errors: list[Failure]  # the commonest


@contextmanager
def checking() -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    columns = TextColumn("Checking"), BarColumn(), TextColumn("{task.completed:,} lines")
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task, lines = bar.add_task("", total=None), 0

        def note() -> None:
            nonlocal lines
            if not (lines := lines + 1) % 1_000:
                bar.update(task, completed=lines)

        yield note


async def show_progress(tally: Tally, quiet: bool) -> None:
    """A terminal gets a bar, and a log gets a line now and then."""
    console, looks = Console(stderr=True, quiet=quiet), deque[tuple[float, int]](maxlen=_LOOKS_KEPT)
    told, log_at = "", 0.0
    columns = BarColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=tally.lines)
        while True:
            looks.append((now := time.monotonic(), tally.ended))
            bar.update(task, completed=tally.ended, description=(words := _in_words(tally, looks)))
            is_due = now >= log_at
            if tally.waiting_for and (tally.waiting_for != told and (is_due or not told)):
                console.print(
                    plain(f"Waiting, and trying again: {(told := tally.waiting_for)}", "yellow"), soft_wrap=True
                )
            if is_due:
                log_at, told = now + _LOG_S, told if tally.waiting_for else ""
                if not console.is_terminal:
                    console.print(words, soft_wrap=True, markup=False)
            await asyncio.sleep(_LOOK_S)


def _in_words(tally: Tally, looks: deque[tuple[float, int]]) -> str:
    parts = [f"{tally.ended:,} of {tally.lines:,} lines", *([f"{tally.failed:,} failed"] if tally.failed else [])]
    (began, before), (now, ended) = looks[0], looks[-1]
    if tally.waiting_for:
        parts.append("waiting for the server")
    elif ended > before:
        parts.append(f"{timedelta(seconds=round((tally.lines - ended) * (now - began) / (ended - before)))} left")
    return ", ".join(parts)


def summary_of(journal: Journal, ended_before: int, time_s: float) -> Summary:
    lines, ended, failed = journal.counts()
    shares = journal.rows(
        "SELECT tag, node, count(*), sum(prompt_tokens), sum(response_tokens) FROM results"
        " WHERE tag IS NOT NULL AND error IS NULL GROUP BY tag, node ORDER BY 3 DESC, 1, 2"
    )
    errors = journal.rows(
        "SELECT error, count(*), min(line) FROM results JOIN requests USING (number) WHERE error IS NOT NULL"
        " GROUP BY error ORDER BY 2 DESC, 3 LIMIT ?",
        _ERRORS_SHOWN,
    )
    data, commonest = [Share(*each) for each in shares], [Failure(*each) for each in errors]
    return Summary(lines, ended - failed, failed, ended - ended_before, round(time_s, 3), data, commonest)


def print_summary(summary: Summary) -> None:
    if summary.data:
        counts = ((each, (each.lines, each.prompt_tokens, each.response_tokens)) for each in summary.data)
        rows = ((each.model, each.node, *(f"{count:,}" for count in own)) for each, own in counts)
        print_table(("tag", "node", ">lines", ">prompt tokens", ">response tokens"), rows)
    for each in summary.errors:
        others = f" and {each.lines - 1:,} more" if each.lines > 1 else ""
        say(f"Line {each.first_line}{others}: {each.message}", "red")
    took = timedelta(seconds=round(summary.time_s))
    ran = f"This run did {summary.ran:,} in {took}." if summary.ran else "None was left to run."
    say(f"{summary.answered:,} of {summary.lines:,} lines are answered. {ran}")
