"""Writes a file's rows to the registry."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import msgspec
from msgspec.structs import replace

from lmedge_config.schema import RegistrySettings
from lmedge_config.tables import BadRow
from lmedge_proxy.registry.exchange.reading import Row
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Trace

# The write lock is free while the next batch is read, and a running server takes its turn then.
_BATCH_ROWS = 500
# An export repeats a long prompt for each of its choices.
_BATCH_PROMPT_CHARS = 16 * 10**6
_MAX_BAD_KEPT = 20


class _Label(msgspec.Struct):
    id: str
    correct: bool | None = None


@dataclass
class Tally:
    added: int = 0
    present: int = 0
    relabelled: int = 0
    labels_of_run: int = 0  # stored under this import's run
    labels_of_other_runs: int = 0  # from an export, stored under the runs that they had
    newer_labels: int = 0  # in the registry, and kept
    edits_unused: int = 0  # rows already present whose edits were not a new label
    bad: int = 0
    first_bad: list[BadRow] = field(default_factory=list)


def import_rows(
    store: TraceStore, rows: Iterable[Row | BadRow], advance: Callable[[int], None], run: str | None = None
) -> Tally:
    """`run` is the name that the file's labels are stored under."""
    tally = Tally()
    for batch in _batches(rows):
        bad = [row for row in batch if isinstance(row, BadRow)]
        tally.bad += len(bad)
        tally.first_bad += bad[: _MAX_BAD_KEPT - len(tally.first_bad)]
        _write(store, [row for row in batch if isinstance(row, Row)], run, tally)
        advance(len(batch))
    return tally


def _batches(rows: Iterable[Row | BadRow]) -> Iterator[list[Row | BadRow]]:
    batch: list[Row | BadRow] = []
    prompt_chars = 0
    for row in rows:
        batch.append(row)
        if isinstance(row, Row):
            prompt_chars += sum(len(message.text) for message in row.trace.prompt or ())
        if len(batch) == _BATCH_ROWS or prompt_chars >= _BATCH_PROMPT_CHARS:
            yield batch
            batch, prompt_chars = [], 0
    if batch:
        yield batch


def _write(store: TraceStore, rows: list[Row], run: str | None, tally: Tally) -> None:
    found = store.scan(f"id IN ({','.join('?' * len(rows))})", [row.trace.id for row in rows])
    labels = {label.id: label.correct for label in (msgspec.json.decode(body, type=_Label) for *_, body in found)}
    new = [_stamped(row, run) for row in rows if row.trace.id not in labels]
    added = store.add(new)
    tally.added += added
    tally.present += len(rows) - added
    relabelled = []
    for row in rows:
        trace = row.trace
        if trace.id not in labels:
            continue
        if trace.correct is not None and trace.correct != labels[trace.id]:
            # A label that the file merely repeats must not undo feedback that came later.
            if "correct" in row.edited or labels[trace.id] is None:
                relabelled.append((trace.id, trace.correct, _stamped(row, run).label_run or run))
            else:
                tally.newer_labels += 1
        tally.edits_unused += bool(row.edited - {"correct"} or (row.edited and trace.correct is None))
    if relabelled:
        store.label_each(relabelled)
    tally.relabelled += len(relabelled)
    runs = [trace.label_run for trace in new if trace.correct is not None] + [name for *_, name in relabelled]
    tally.labels_of_run += runs.count(run)
    tally.labels_of_other_runs += len(runs) - runs.count(run)


def _stamped(row: Row, run: str | None) -> Trace:
    """An exported label keeps the run that it had, so that an export gives the same traces."""
    if row.exported and "correct" not in row.edited:
        return row.trace
    return replace(row.trace, label_run=None if row.trace.correct is None else run)


def count_past_retention(store: TraceStore, after_seq: int, limits: RegistrySettings, now: float) -> int:
    """How many of the traces written since `after_seq` the next `TraceStore.prune` would delete."""
    conditions = store.past_retention(limits, now)
    doomed = store.scan(f"seq > ? AND ({' OR '.join(conditions) or 0})", [after_seq, *conditions.values()])
    return sum(1 for _ in doomed)
