"""`lmedge forget`. It works on the data folder, and a running server follows."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from msgspec import Struct

from lmedge.failure import CommandError
from lmedge.forgetting.choice import Choice, choose
from lmedge.forgetting.holdings import Holdings, read_holdings
from lmedge.forgetting.removal import Removed, remove
from lmedge.terminal import print_json, print_table, say
from lmedge_config.schema import Settings
from lmedge_proxy.registry.runs import Label


class _Group(Struct):
    run: str
    model: str
    labels: int
    right: int
    created: float  # of its latest trace


class _Report(Struct):
    labels: list[_Group]
    trained_model: bool
    progress_entries: int
    forgotten: bool


def list_labels(settings: Settings, as_json: bool, folder_flags: str) -> None:
    held = read_holdings(Path(settings.data_dir))
    everything = choose(held, None, None)
    if as_json:
        print_json(_report(everything, None))
    elif everything.is_empty:
        say(f"There are no labels in {held.data_dir}. A server with another folder needs --data-dir.")
    else:
        _print_labels(held.labels)
        if held.has_model:
            say("There is a trained accuracy model.")
        if held.graded:
            say(f"Answers in the profile's progress: {len(held.graded):,}.")
        say("Nothing was changed. To choose what to forget:")
        for way in ("TAG", "--run NAME", "TAG --run NAME", "--all"):
            say(f"  lmedge forget {way}{folder_flags}")


def run_forget(
    settings: Settings, tag: str | None, run: str | None, yes: bool, as_json: bool, folder_flags: str
) -> None:
    held = read_holdings(Path(settings.data_dir))
    choice = choose(held, tag, run)
    if held.progress_fault:
        _tell(f"Warning: {held.progress_fault} It is left as it is, so `lmedge profile` may not ask again.")
    if as_json:
        print_json(_report(choice, remove(held, choice, _waiting) if yes and not choice.is_empty else None))
    elif choice.is_empty:
        both = " of that tag in that run" if tag is not None else ""
        say(f"There are no labels{both} in {held.data_dir}, and nothing to forget.")
    else:
        if len(choice.runs) > 1:
            say(f"{run} was imported {len(choice.runs)} times, and all are taken. A run's full name takes only one.")
        _print_choice(held, choice, settings.registry.max_traces)
        if yes or _agrees():
            _print_removed(remove(held, choice, _waiting), choice, settings, folder_flags)
        else:
            say("Nothing was changed.")


def _print_choice(held: Holdings, choice: Choice, max_traces: int) -> None:
    say(f"This will go from {held.data_dir}:", "bold")
    _print_labels(choice.labels)
    if choice.removes_model:
        say("The trained accuracy model, for every tag.")
    if choice.graded:
        say(f"Answers in the profile's progress: {len(choice.graded):,}.")
    if (doomed := len(choice.labels) - max(max_traces - held.unlabelled, 0)) > 0:
        say(
            f"Warning: with these unlabelled too, `lmedge serve` will delete {doomed:,} of the traces, oldest first."
            " To keep them, raise registry.max_traces.",
            "yellow",
        )
    elif choice.labels:
        say("The traces stay, with their timings and lengths.")


def _print_labels(labels: Sequence[Label]) -> None:
    if labels:
        rows = [
            (group.run, group.model or "-", f"{group.labels:,}", f"{group.right:,}", _local_time(group.created))
            for group in _groups(labels)
        ]
        print_table(("run", "tag", ">labels", ">right", "latest answer"), rows)


def _print_removed(removed: Removed, choice: Choice, settings: Settings, folder_flags: str) -> None:
    say(f"Labels forgotten: {removed.labels:,}. A running server follows within seconds.")
    if removed.labels < len(choice.labels):
        say(f"Labels that changed meanwhile, and were left: {len(choice.labels) - removed.labels:,}.", "yellow")
    if removed.model:
        say(f"The trained accuracy model is removed. `lmedge train{folder_flags}` fits it again from what is left.")
    if choice.graded:
        say("`lmedge profile` will ask those questions again.")
    if settings.redis:
        say("For a replica that has a data folder of its own, run this command on that folder too.")


def _agrees() -> bool:
    # A script's input is meant for something else, and a stray "y" in it must not clear labels.
    if not (sys.stdin and sys.stdin.isatty()):
        raise CommandError("Nothing was changed, because there is no terminal to ask at. --yes skips the question.")
    print("Forget this? [y/N] ", end="", flush=True)
    answer = sys.stdin.buffer.readline()
    if not answer.endswith(b"\n"):
        # Ctrl-D leaves the cursor on the question's line.
        print()
    return answer.strip().lower() in (b"y", b"yes")


def _report(choice: Choice, removed: Removed | None) -> _Report:
    model = removed.model if removed else choice.removes_model
    return _Report(_groups(choice.labels), model, len(choice.graded), removed is not None)


def _groups(labels: Sequence[Label]) -> list[_Group]:
    grouped: dict[tuple[str, str], list[Label]] = defaultdict(list)
    for label in labels:
        grouped[label.run, label.tag].append(label)
    return [
        _Group(run, tag, len(some), sum(label.correct for label in some), max(label.created for label in some))
        for (run, tag), some in sorted(grouped.items())
    ]


def _local_time(moment: float) -> str:
    return datetime.fromtimestamp(moment).isoformat(" ", "minutes")


def _waiting() -> None:
    _tell("Waiting for a training to end.")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
