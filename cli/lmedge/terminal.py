"""Printing. Names and prompts are other people's text, so nothing is read as markup or as a control code."""

import json
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence

import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NO_LIMIT = 10_000


def say(text: str = "", style: str = "") -> None:
    Console().print(plain(text, style), soft_wrap=True)


def warn(text: str) -> None:
    """On standard error, so that it stays out of JSON and CSV."""
    Console(stderr=True).print(plain(text, "yellow"), soft_wrap=True)


def print_json(value: object) -> None:
    print(json.dumps(msgspec.to_builtins(value), indent=2))


def print_json_list(values: Iterable[object]) -> None:
    """What `print_json` prints for a list, without holding it whole."""
    separator = "["
    for value in values:
        print(separator, textwrap.indent(json.dumps(msgspec.to_builtins(value), indent=2), "  "), sep="\n", end="")
        separator = ","
    print("[]" if separator == "[" else "\n]")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A header that starts with > marks a column of numbers. No cell is ever cut short."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        table.add_column(header.lstrip(">"), justify="right" if header.startswith(">") else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(plain, row))
    console = Console(width=_NO_LIMIT)
    for line in console.render_lines(table, pad=False):
        text = Text.assemble(*((segment.text, segment.style or "") for segment in line))
        text.rstrip()
        console.print(text)


def seconds(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def plain(text: str, style: str = "") -> Text:
    encoding = sys.stdout.encoding or "utf-8"
    printable = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text).encode(encoding, "replace").decode(encoding)
    return Text(printable, style)
