"""Finds a CSV's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from lmedge_config.tables.records import column_key

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*+\s*', re.IGNORECASE)
# For a table of one column, whose commas are text.
NO_DELIMITER = "\x1f"

# The default is 128 KB, and a prompt may be a book.
csv.field_size_limit(2**31 - 1)


@dataclass(frozen=True, slots=True)
class Layout:
    delimiter: str
    skipped_lines: int  # up to the first row of data
    keys: tuple[str, ...] | None
    padded: bool = False  # spaces follow the delimiters
    names: tuple[str, ...] = ()  # the keys as they were written


def find_layout(head: Sequence[str], known: Collection[str], headerless: bool) -> Layout | None:
    """The header is the first line to name the most known columns."""
    declared = _DECLARED.fullmatch(head[0])
    delimiters, start = (declared[1], 1) if declared else (_DELIMITERS, 0)
    best, best_count = None, 0
    for at in range(start, len(head)):
        for delimiter in delimiters:
            names = tuple(next(_rows(head[at : at + 1], delimiter), []))
            keys = tuple(map(column_key, names))
            count = len({key for key in keys if key in known})
            if count <= best_count or (headerless and not _is_surely_header(keys, count, head[start:at], delimiter)):
                continue
            padded = f"{delimiter} " in head[at]
            best = Layout(delimiter if len(keys) > 1 else NO_DELIMITER, at + 1, keys, padded, names)
            best_count = count
    if best or not headerless:
        return best
    return Layout(max(delimiters, key=lambda delimiter: _regularity(head[start:], delimiter)), start, None)


def _is_surely_header(keys: Sequence[str], known_count: int, above: Sequence[str], delimiter: str) -> bool:
    """Where there may be no header, a cell of data that happens to read "answer" must not make one."""
    filled = sum(map(bool, keys))
    if any(sum(map(bool, row)) >= filled for row in _rows(above, delimiter)):
        return False
    return known_count >= 2 or 2 * known_count >= filled


def _regularity(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many rows share the commonest width, and that width."""
    widths = Counter(len(row) for row in _rows(lines, delimiter) if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
