"""Records from CSV, once its layout is known."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from lmedge_config.tables.csv_layout import Layout
from lmedge_config.tables.records import BadRow, Record, column_key
from lmedge_config.tables.source import Source

_QUOTED = re.compile(r'\s*"((?:[^"]|"")*+)"\s*')


def csv_records(lines: Iterable[str], layout: Layout, source: Source) -> Iterator[Record | BadRow]:
    row_lines: list[str] = []

    def feed() -> Iterator[str]:
        for line in itertools.islice(lines, layout.skipped_lines, None):
            # Files joined end to end have a byte-order mark at each seam.
            row_lines.append(line if row_lines else line.lstrip("\ufeff"))
            yield row_lines[-1]

    reader = csv.reader(feed(), delimiter=layout.delimiter, skipinitialspace=layout.padded, strict=True)
    while True:
        start = layout.skipped_lines + reader.line_num + 1
        row_lines.clear()
        try:
            cells = next(reader, None)
        except csv.Error:
            if not (cells := _loosely_quoted(row_lines, layout)):
                lost = f" (it takes in lines {start} to {start + len(row_lines) - 1})" if row_lines[1:] else ""
                yield BadRow(start, f"a quoted cell is not closed where it should be{lost}")
                continue
        if cells is None:
            return
        if not any(map(str.strip, cells)) or _repeats_header(cells, layout):
            continue
        if problem := source.encoding_problem("".join(row_lines)) or _width_problem(cells, row_lines[-1], layout):
            yield BadRow(start, problem)
        else:
            yield Record(start, _fields(cells, layout), layout.delimiter, layout.names, cells)


def _loosely_quoted(row_lines: list[str], layout: Layout) -> list[str] | None:
    """Typed files, and most TSV, leave quotes as they come. One line with a cell for each column is still clear."""
    if len(row_lines) > 1 or not layout.keys or row_lines[0].count('"') % 2:
        return None
    delimiter = re.escape(layout.delimiter)
    cell = rf'(?:^|{delimiter})( *"(?:[^"]|"")*+" *(?={delimiter}|$)|[^{delimiter}]*)'
    cells = re.findall(cell, row_lines[0].rstrip("\r\n"))
    if len(cells) != len(layout.keys):
        return None
    return [quoted[1].replace('""', '"') if (quoted := _QUOTED.fullmatch(text)) else text for text in cells]


def _repeats_header(cells: list[str], layout: Layout) -> bool:
    return (
        layout.keys is not None
        and len(cells) == len(layout.keys)
        and all(len(cell) < 200 and column_key(cell) == key for cell, key in zip(cells, layout.keys, strict=True))
    )


def _width_problem(cells: list[str], last_line: str, layout: Layout) -> str | None:
    if layout.keys is None:
        return None
    width = len(layout.keys)
    if any(map(str.strip, cells[width:])):
        return f"{len(cells)} cells under {width} columns: put quotes around a cell that has {layout.delimiter!r} in it"
    # Elsewhere, a short row has only left out its empty cells.
    if len(cells) < width and not last_line.endswith(("\n", "\r")):
        return f"only {len(cells)} of {width} cells; the file may be cut short"
    return None


def _fields(cells: list[str], layout: Layout) -> dict[str, str]:
    if layout.keys is None:
        return {str(at): cell for at, cell in enumerate(cells)}
    pairs = itertools.zip_longest(layout.keys, cells, fillvalue="")
    return {key or f"column_{at}": cell for at, (key, cell) in enumerate(pairs, 1) if key or cell.strip()}
