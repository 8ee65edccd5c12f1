"""Records from JSON: one object a line, or objects laid out freely, with or without an array around them."""

import json
import re
from collections.abc import Iterable, Iterator

from lmedge_config.tables.records import BadRow, Record, column_key
from lmedge_config.tables.source import SURROGATE, Source

_DECODER = json.JSONDecoder(strict=False)
_BETWEEN_VALUES = re.compile(r"[\s,\ufeff\x1a]*")
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def line_records(lines: Iterable[str], source: Source) -> Iterator[Record | BadRow]:
    for number, line in enumerate(lines, 1):
        # Files joined end to end have a byte-order mark at each seam.
        text = line.lstrip("\ufeff").strip().removesuffix(",")
        if not text or text.startswith(("#", "//")):
            continue
        try:
            yield _record(number, _DECODER.decode(text), text, source)
        except (ValueError, RecursionError) as error:
            cut = "" if line.endswith(("\n", "\r")) else "; the file may be cut short"
            # The second byte of a Shift JIS character may be a backslash.
            yield BadRow(number, (source.encoding_problem(text) or _syntax_problem(error)) + cut)


def free_records(source: Source) -> Iterator[Record | BadRow]:
    chunks = source.chunks()
    text, at, line, in_array = "", 0, 1, False

    def read_more() -> bool:
        """Doubles what is held, so that a huge value is parsed only a few times."""
        nonlocal text, at
        held, more = text[at:], ""
        while len(more) <= len(held) and (chunk := next(chunks, "")):
            more += chunk
        text, at = held + more, 0
        return bool(more)

    while True:
        gap = _BETWEEN_VALUES.match(text, at)
        assert gap
        if gap.end() == len(text) and read_more():
            continue
        line += _line_ends(gap[0])
        at += len(gap[0])
        if at == len(text):
            break
        if text[at] == ("]" if in_array else "["):
            in_array, at = not in_array, at + 1
            continue
        try:
            value, end = _DECODER.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            if read_more():
                continue
            yield BadRow(line, f"{_syntax_problem(error)}; nothing from here on was read")
            return
        yield _record(line, value, text[at:end], source)
        line += _line_ends(text[at:end])
        at = end
    if in_array or source.damaged:
        yield BadRow(line, "the file is cut short")


def _record(line: int, value: object, text: str, source: Source) -> Record | BadRow:
    if problem := source.encoding_problem(text):
        return BadRow(line, problem)
    if not isinstance(value, dict):
        return BadRow(line, "this is not a JSON object")
    if _ESCAPED_SURROGATE.search(text) and SURROGATE.search(json.dumps(value, ensure_ascii=False)):
        return BadRow(line, "this has half of a surrogate pair, which is not Unicode text")
    fields = {}
    for name, item in value.items():
        if (key := column_key(name)) in fields:
            return BadRow(line, f"{key} is given twice")
        fields[key] = item
    return Record(line, fields, None, tuple(value), tuple(value.values()))


def _syntax_problem(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"this is not valid JSON ({error.msg.removesuffix(' at').removesuffix(' starting')})"
    return "this JSON is nested too deeply, or has a number that is too long"


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")
