"""`lmedge traces import` and `lmedge traces export`. They use the registry's file, so no server need run."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from lmedge.failure import CommandError
from lmedge.registry_file import open_registry
from lmedge.terminal import say
from lmedge_config.schema import Settings
from lmedge_config.tables import TableError
from lmedge_proxy.registry.exchange.exporting import replacing, stored_traces, write_csv, write_jsonl
from lmedge_proxy.registry.exchange.importing import Tally, count_past_retention, import_rows
from lmedge_proxy.registry.exchange.reading import TraceFile
from lmedge_proxy.registry.runs import new_import_run
from lmedge_proxy.registry.store import FILE_NAME
from lmedge_proxy.registry.trace import Trace


def import_files(
    settings: Settings, paths: Sequence[Path], encoding: str | None, store_text: bool, folder_flags: str = ""
) -> None:
    bad_rows = unread_files = 0
    with open_registry(Path(settings.data_dir), read_only=False) as store:
        last_before = store.last_seq()
        for path in paths:
            file = TraceFile(path, encoding=encoding, store_text=store_text or settings.registry.store_text)
            run = new_import_run(store, path, time.time())
            try:
                with _progress(f"Importing {path.name}") as advance:
                    tally = import_rows(store, file, advance, run)
            except TableError as error:
                say(str(error), "red")
                unread_files += 1
            else:
                if tally == Tally():
                    say(f"{path}: no rows were found in it.", "red")
                    unread_files += 1
                    continue
                _report(path, file, tally)
                _report_labels(tally, run, folder_flags)
                bad_rows += tally.bad
        if doomed := count_past_retention(store, last_before, settings.registry, time.time()):
            say(
                f"Warning: `lmedge serve` will delete {doomed:,} of the imported traces."
                " To keep them, raise registry.max_traces or registry.max_age_days.",
                "yellow",
            )
    if left_out := [_some(n, noun) for n, noun in ((bad_rows, "bad row"), (unread_files, "file")) if n]:
        raise CommandError(f"{' and '.join(left_out)} could not be imported.")


def _report(path: Path, file: TraceFile, tally: Tally) -> None:
    for bad in tally.first_bad:
        say(f"{path}, line {bad.line}: {bad.problem}", "red")
    if more := tally.bad - len(tally.first_bad):
        say(f"{path}: and {_some(more, 'more bad row')}", "red")
    parts = [f"imported {_some(tally.added, 'trace')}"]
    if tally.present:
        parts.append(f"{tally.present:,} already in the registry")
    if tally.relabelled:
        parts.append(f"{_some(tally.relabelled, 'label')} updated")
    if tally.newer_labels:
        parts.append(f"{_some(tally.newer_labels, 'newer label')} kept")
    say(f"{path}: {', '.join(parts)}.")
    if file.ignored:
        names = (f"{name} (did you mean {near}?)" if near else name for name, near in file.ignored.items())
        say(f"  Ignored columns: {', '.join(names)}", "yellow")
    if tally.edits_unused:
        say(
            f"  Edits to {_some(tally.edits_unused, 'row')} were not applied:"
            " a trace that is already in the registry takes only a new label.",
            "yellow",
        )
    if file.left_out_text and tally.added:
        say("  The text of prompts and answers was left out, as --store-text was not given.", "yellow")


def _report_labels(tally: Tally, run: str, folder_flags: str) -> None:
    if count := tally.labels_of_run:
        say(f"  To take its {_some(count, 'label')} back: lmedge forget --run {run}{folder_flags}")
    if count := tally.labels_of_other_runs:
        say(f"  Exported labels that keep their runs: {count:,}. `lmedge forget{folder_flags}` lists the runs.")


def export_traces(settings: Settings, path: Path | None, file_format: str | None) -> None:
    registry = Path(settings.data_dir) / FILE_NAME
    if not registry.exists():
        raise CommandError(f"There is no registry in {settings.data_dir}. Another folder needs --data-dir.")
    if path and str(path.resolve()).removesuffix("-wal").removesuffix("-shm") == str(registry.resolve()):
        raise CommandError(f"{path} is the registry itself. Choose another file.")
    named_csv = path is not None and path.name.lower().endswith((".csv", ".csv.gz"))
    write = write_csv if file_format == "csv" or (named_csv and not file_format) else write_jsonl
    written = 0

    def counted(traces: Iterator[Trace], advance: Callable[[int], None]) -> Iterator[Trace]:
        nonlocal written
        for trace in traces:
            written += 1
            advance(1)
            yield trace

    def stored() -> Generator[Trace, None, None]:
        # The registry is closed with its last trace, so that a fault found on closing still discards the export.
        with open_registry(Path(settings.data_dir)) as store:
            yield from stored_traces(store)

    with contextlib.closing(stored()) as traces:
        try:
            if path is None:
                write(traces, sys.stdout.buffer)
                sys.stdout.buffer.flush()
                return
            with replacing(path) as output, _progress(f"Exporting to {path.name}") as advance:
                write(counted(traces, advance), output)
        except BrokenPipeError:
            # Typer ends quietly on this, as `| head` expects.
            raise
        except OSError as error:
            raise CommandError(f"{path or 'The output'} cannot be written: {error.strerror or error}") from None
    # A pipe such as /dev/stdout must carry nothing but the traces.
    if path.is_file():
        say(f"Exported {_some(written, 'trace')} to {path}.")


@contextlib.contextmanager
def _progress(title: str) -> Iterator[Callable[[int], None]]:
    """The rows are streamed, so their number is not known ahead."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.completed:,} rows"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=None)
        yield lambda rows: progress.advance(task, rows)


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
