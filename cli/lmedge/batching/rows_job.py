"""A batch of rows: each is put into a prompt, and is written again, in order, with its answer."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from lmedge.batching.job import CHAT, Job, Line, Problem, Reply, as_background
from lmedge.batching.template import Template, as_text
from lmedge_config.model_names import tag_key
from lmedge_config.tables import BadRow, Record, TableError, read_records
from lmedge_config.tables.csv_layout import NO_DELIMITER
from lmedge_config.tables.records import column_key
from lmedge_config.values import nearest
from lmedge_proxy.registry.exchange.columns import protected

_ADDED = ("answer", "tag", "error")
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?")
_MOST_COLUMNS, _COLUMNS_NAMED = 16_000, 30


class Asking(NamedTuple):
    model: str
    prompt: Template
    system: Template | None
    schema: dict[str, Any] | None
    max_tokens: int | None
    temperature: float | None

    def body(self, cells: dict[str, Any]) -> dict[str, Any]:
        templates = {"system": self.system, "user": self.prompt}
        schema = self.schema and {"type": "json_schema", "json_schema": {"name": "answer", "schema": self.schema}}
        body = {
            "model": self.model,
            "messages": [{"role": role, "content": each.filled(cells)} for role, each in templates.items() if each],
            "response_format": schema,
            "max_tokens": self.max_tokens,
            "temperature": self.temperature,
        }
        return {name: value for name, value in body.items() if value is not None}


class _Message(Struct):
    content: str | None = None


class _Choice(Struct):
    message: _Message
    finish_reason: str | None = None


class _Completion(Struct):
    model: str
    choices: tuple[_Choice]


class RowsJob(Job):
    keeps_order = has_one_model = True

    def __init__(self, path: Path, encoding: str | None, asking: Asking, output_suffix: str) -> None:
        super().__init__()
        self._path, self._encoding, self._asking, self._suffix = path, encoding, asking, output_suffix.lower()
        self._needed = tuple(dict.fromkeys((*asking.prompt.columns, *(asking.system.columns if asking.system else ()))))

    @property
    def options(self) -> object:
        asking = self._asking
        return "rows", self._encoding, [each.text if isinstance(each, Template) else each for each in asking]

    def lines(self) -> Iterator[Line | BadRow]:
        model, delimiter = tag_key(self._asking.model), None
        names: dict[str, None] = {}  # of all the rows of JSON, in the order that they appear
        header: Sequence[str] = ()
        for record in self._records():
            if isinstance(record, BadRow):
                yield record
            elif problem := self._problem(record):
                yield BadRow(record.line, problem)
            else:
                if delimiter := record.delimiter:
                    header, row = record.names, record.values[: len(record.names)]
                elif len(names) <= _MOST_COLUMNS:
                    names |= dict.fromkeys(record.names)
                own = json.dumps(row if delimiter else dict(zip(record.names, record.values, strict=True)))
                yield Line(
                    record.line, None, CHAT, model, as_background(self._asking.body(record.fields)), own.encode()
                )
        self._lay_out([*(header or names)], delimiter)

    def header(self) -> bytes:
        # Without the byte-order mark, Excel reads the file in the system's code page.
        return b"\xef\xbb\xbf" + self._csv([*self.layout["names"], *self.layout["added"]]) if self._delimiter else b""

    def record(self, own: bytes, reply: Reply) -> tuple[bytes, Problem | None]:
        answer, tag, problem = self._answer(reply)
        added, row, names = [answer, tag, problem and problem.message], json.loads(own), self.layout["names"]
        if isinstance(row, list):
            row += [""] * (len(names) - len(row))
        if self._delimiter:
            return self._csv([*(row if isinstance(row, list) else map(row.get, names)), *added]), problem
        fields = dict(zip(_distinct(names), row, strict=True)) if isinstance(row, list) else row
        text = json.dumps(fields | dict(zip(self.layout["added"], added, strict=True)), ensure_ascii=False)
        return text.encode(errors="backslashreplace") + b"\n", problem

    @property
    def _delimiter(self) -> str | None:
        delimiter: str | None = self.layout["delimiter"]
        return delimiter

    def _records(self) -> Iterator[Record | BadRow]:
        try:
            yield from read_records(self._path, self._needed, encoding=self._encoding)
        except TableError:
            # With none of the template's columns, no header is found. The first line is most likely the header.
            first = next(iter(read_records(self._path, self._needed, encoding=self._encoding, headerless=True)), None)
            if isinstance(first, Record) and not first.names:
                raise TableError(f"{self._path} has {self._lacking(self._needed[0], first.values)}.") from None
            raise

    def _problem(self, record: Record) -> str | None:
        if missing := next((name for name in self._needed if name not in record.fields), None):
            if record.delimiter:
                raise TableError(f"{self._path} has {self._lacking(missing, record.names)}.")
            return f"this row has {self._lacking(missing, record.names)}"
        if not self._asking.prompt.filled(record.fields).strip():
            return "the prompt for this row is empty"
        return None

    def _lacking(self, column: str, names: Sequence[str]) -> str:
        listed = ", ".join(name[:40] for name in names[:_COLUMNS_NAMED])
        if close := nearest(column, map(column_key, names)):
            return f"no column {{{column}}}, but has {{{close}}}"
        return f"no column {{{column}}}. Name one with --prompt, as in --prompt 'Summarize: {{text}}'. It has: {listed}"

    def _lay_out(self, names: list[str], delimiter: str | None) -> None:
        """The output's name decides its format, or else the input does. A semicolon suits its user's spreadsheet."""
        by_name = {
            ".csv": ";" if delimiter == ";" else ",",
            ".tsv": "\t",
            ".jsonl": None,
            ".ndjson": None,
            ".json": None,
        }
        delimiter = by_name.get(self._suffix, "," if delimiter == NO_DELIMITER else delimiter)
        if delimiter and len(names) > _MOST_COLUMNS:
            raise TableError(f"{self._path} has over {_MOST_COLUMNS:,} fields in all. Write JSON Lines, and not CSV.")
        taken = set(map(column_key, names))
        added = [next(each for each in _spellings(name) if each not in taken) for name in _ADDED]
        self.layout = {"names": names if delimiter or len(names) <= _MOST_COLUMNS else [], "added": added}
        self.layout["delimiter"] = delimiter

    def _answer(self, reply: Reply) -> tuple[object, str | None, Problem | None]:
        if reply.problem:
            return None, None, reply.problem
        completion = msgspec.json.decode(reply.body, type=_Completion)
        (choice,), tag = completion.choices, completion.model
        text, is_cut = choice.message.content or "", choice.finish_reason == "length"
        if self._asking.schema is None:
            is_empty = is_cut and not text.strip()
            return text, tag, Problem("cut_off", "The token limit came before any answer.") if is_empty else None
        try:
            return msgspec.json.decode(text), tag, None
        except (msgspec.DecodeError, RecursionError):
            cause = "was cut off at the token limit" if is_cut else "is not valid JSON"
            return text, tag, Problem("cut_off" if is_cut else "invalid_json", f"The answer {cause}.")

    def _csv(self, values: Sequence[object]) -> bytes:
        """A cell that a spreadsheet would run as a formula gets an apostrophe. A plain number needs none."""
        text = io.StringIO()
        cells = (cell if _NUMBER.fullmatch(cell) else protected(cell) for cell in map(as_text, values))
        csv.writer(text, delimiter=self._delimiter or ",").writerow(cells)
        return text.getvalue().encode(errors="backslashreplace")


def _spellings(name: str) -> Iterator[str]:
    """For a column that is added to rows which may have one of that name."""
    return itertools.chain([name, f"lmedge_{name}"], (f"lmedge_{name}_{number}" for number in itertools.count(2)))


def _distinct(names: Sequence[str]) -> list[str]:
    """A CSV may have columns with the same name, or with none. JSON may not."""
    return [
        name if name and name not in names[:at] else f"{name or 'column'}_{at + 1}" for at, name in enumerate(names)
    ]
