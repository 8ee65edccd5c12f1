"""Writes a file's rows to the registry."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import msgspec

from lmedge_config.schema import RegistrySettings
from lmedge_config.tables import BadRow
from lmedge_proxy.registry.exchange.reading import Row
from lmedge_proxy.registry.store import TraceStore

# The write lock is free while the next batch is read, and a running server takes its turn then.
_BATCH_ROWS = 500
_MAX_BAD_KEPT = 20


class _Label(msgspec.Struct):
    id: str
    correct: bool | None = None


@dataclass
class Tally:
    added: int = 0
    present: int = 0
    relabelled: int = 0
    newer_labels: int = 0  # in the registry, and kept
    edits_unused: int = 0  # rows already present whose edits were not a new label
    bad: int = 0
    first_bad: list[BadRow] = field(default_factory=list)


def import_rows(store: TraceStore, rows: Iterable[Row | BadRow], advance: Callable[[int], None]) -> Tally:
    tally, remaining = Tally(), iter(rows)
    while batch := list(itertools.islice(remaining, _BATCH_ROWS)):
        bad = [row for row in batch if isinstance(row, BadRow)]
        tally.bad += len(bad)
        tally.first_bad += bad[: _MAX_BAD_KEPT - len(tally.first_bad)]
        _write(store, [row for row in batch if isinstance(row, Row)], tally)
        advance(len(batch))
    return tally


def _write(store: TraceStore, rows: list[Row], tally: Tally) -> None:
    found = store.scan(f"id IN ({','.join('?' * len(rows))})", [row.trace.id for row in rows])
    labels = {label.id: label.correct for label in (msgspec.json.decode(body, type=_Label) for *_, body in found)}
    added = store.add([row.trace for row in rows if row.trace.id not in labels])
    tally.added += added
    tally.present += len(rows) - added
    for row in rows:
        trace = row.trace
        if trace.id not in labels:
            continue
        if trace.correct is not None and trace.correct != labels[trace.id]:
            # A label that the file merely repeats must not undo feedback that came later.
            if "correct" in row.edited or labels[trace.id] is None:
                store.label(trace.id, trace.correct)
                tally.relabelled += 1
            else:
                tally.newer_labels += 1
        tally.edits_unused += bool(row.edited - {"correct"} or (row.edited and trace.correct is None))


def count_past_retention(store: TraceStore, after_seq: int, limits: RegistrySettings, now: float) -> int:
    """How many of the traces written since `after_seq` the next `TraceStore.prune` would delete."""
    conditions = store.past_retention(limits, now)
    doomed = store.scan(f"seq > ? AND ({' OR '.join(conditions) or 0})", [after_seq, *conditions.values()])
    return sum(1 for _ in doomed)
