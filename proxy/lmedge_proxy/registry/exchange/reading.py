"""Turns a file into traces, without touching a registry."""

import difflib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lmedge_config.tables import BadRow, Record, TableError, read_records
from lmedge_proxy.registry.exchange.cells import Cells, RowError
from lmedge_proxy.registry.exchange.columns import COLUMNS, DETAIL
from lmedge_proxy.registry.exchange.exported_rows import restored
from lmedge_proxy.registry.exchange.foreign_rows import FOREIGN_COLUMNS, ForeignRows
from lmedge_proxy.registry.exchange.prompt_features import PromptFeatures
from lmedge_proxy.registry.trace import Trace

_EXPORTED_COLUMNS = frozenset({*COLUMNS, DETAIL})
_MAX_IGNORED = 30


@dataclass(frozen=True, slots=True)
class Row:
    trace: Trace
    edited: frozenset[str] = frozenset()  # the columns changed since LMEdge exported it
    exported: bool = False


class TraceFile:
    """Iterating gives its rows in order, and raises TableError if it cannot be read at all."""

    def __init__(self, path: Path, *, encoding: str | None = None, store_text: bool = False) -> None:
        self._path, self._encoding, self._store_text = path, encoding, store_text
        # Both are filled in as the file is read.
        self.ignored: dict[str, str | None] = {}  # each column, and the known name nearest to it
        self.left_out_text = False  # of an export, which is then not restored exactly

    def __iter__(self) -> Iterator[Row | BadRow]:
        features, now = PromptFeatures(), round(time.time(), 3)
        cells = None
        for record in read_records(self._path, [*FOREIGN_COLUMNS, DETAIL], encoding=self._encoding):
            if isinstance(record, BadRow):
                yield record
                continue
            if cells is None:
                self._check_header(record)
                cells = Cells(record.delimiter)
                foreign = ForeignRows(cells, features, now)
            exported = bool(record.fields.get(DETAIL))
            self._note_ignored(record, exported)
            try:
                row = Row(*restored(record, cells, features), True) if exported else Row(foreign.trace(record.fields))
            except RowError as error:
                yield BadRow(record.line, str(error))
                continue
            if not self._store_text:
                self.left_out_text |= exported and bool(row.trace.prompt or row.trace.answer)
                row.trace.prompt = row.trace.answer = None
            yield row

    def _check_header(self, record: Record) -> None:
        """One message, where every row of a CSV would fail alike."""
        if record.delimiter and DETAIL not in record.fields:
            for name in ("prompt", "model"):
                if name not in record.fields:
                    raise TableError(f"{self._path} has no {name} column. It has: {', '.join(record.fields)}.")

    def _note_ignored(self, record: Record, exported: bool) -> None:
        known = _EXPORTED_COLUMNS if exported else FOREIGN_COLUMNS
        for name in record.fields:
            if name not in known and name != DETAIL and name not in self.ignored and len(self.ignored) < _MAX_IGNORED:
                unused = [other for other in known if other not in record.fields and other[0] == name[:1]]
                self.ignored[name] = next(iter(difflib.get_close_matches(name, unused, 1, 0.7)), None)
