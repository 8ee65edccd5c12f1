"""Tells a file's format by its content, and streams its records."""

import itertools
import re
from collections.abc import Collection, Generator, Iterator
from pathlib import Path

from lmedge_config.tables.csv_layout import find_layout
from lmedge_config.tables.csv_rows import csv_records
from lmedge_config.tables.json_rows import free_records, line_records
from lmedge_config.tables.records import BadRow, Record, TableError, column_key
from lmedge_config.tables.source import Source

_HEAD_LINES = 50
_FREE_JSON = re.compile(r"\s*(\[\s*([{\]]|$)|\{[ \t]*[\r\n])")
_JSON_LINE = re.compile(r'\s*\{\s*["}]')


def read_records(
    path: Path, known_columns: Collection[str], *, encoding: str | None = None, headerless: bool = False
) -> Generator[Record | BadRow, None, None]:
    """The rows of a JSON Lines, JSON or CSV file, gzipped or not. Raises TableError as it is iterated.

    Keys are in lower case, with underscores for spaces and hyphens. A CSV's header is the line that names the most
    of `known_columns`; with `headerless`, one that has none gets the keys "0", "1" and so on.
    `encoding` is for a file that does not mark its own.
    """
    try:
        with path.open("rb") as file:
            source = Source(path, file, encoding)
            if _FREE_JSON.match(source.head):
                yield from free_records(source)
                return
            yield from _by_line(path, source, [column_key(name) for name in known_columns], headerless)
            if source.damaged:
                yield BadRow(source.lines_read + 1, "the archive is damaged or cut short here")
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror or error}") from None


def _by_line(path: Path, source: Source, known: list[str], headerless: bool) -> Iterator[Record | BadRow]:
    rest = source.lines()
    head = list(itertools.islice(rest, _HEAD_LINES))
    lines = itertools.chain(head, rest)
    first = next((line for line in head if line.strip() and not line.startswith(("#", "//"))), None)
    if first is None and len(head) < _HEAD_LINES:
        return iter(())
    if first is None or _JSON_LINE.match(first):
        return line_records(lines, source)
    layout = find_layout(head, set(known), headerless)
    if layout is None:
        if any(map(_JSON_LINE.match, head)):
            return line_records(lines, source)
        raise TableError(
            f"{path} is not JSON, and has no CSV header: none of its first {_HEAD_LINES} lines names a column"
            f" such as {' or '.join(known[:2])}."
        )
    keys = layout.keys or ()
    if twice := [key for key in known if keys.count(key) > 1]:
        raise TableError(f"{path}, line {layout.skipped_lines}: there are two columns named {twice[0]}.")
    return csv_records(lines, layout, source)
