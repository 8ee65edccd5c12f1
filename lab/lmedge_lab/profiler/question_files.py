"""Reads questions from files and folders, in an order of which any beginning is a fair sample."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from pathlib import Path

from lmedge_config.tables import BadRow, Record, TableError, read_records
from lmedge_lab.profiler.layouts import COLUMNS, RowError, read_question
from lmedge_lab.profiler.question import Question

_FILE_NAME = re.compile(r"[^.~].*\.(csv|tsv|jsonl|ndjson|json)(\.gz)?", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[^\d.,]*[\d.]+,\d\d?\D*")
_EITHER_MARK = re.compile(r"[^\d.,]*[1-9]\d{0,2}[.,]\d{3}\D*")


@dataclass
class QuestionSet:
    questions: list[Question] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """One for each row that was left out, naming its file and line."""


def read_questions(paths: Sequence[Path], encoding: str | None = None) -> QuestionSet:
    """Paths take turns, as do the tasks within one. Raises TableError for a file that cannot be read at all."""
    found = QuestionSet()
    groups: dict[tuple[Path, str], list[Question]] = defaultdict(list)
    for path in paths:
        for file in _files(path):
            for line, task, item in _read(file, encoding):
                if isinstance(item, Question):
                    groups[path, task].append(item)
                else:
                    found.problems.append(f"{file}, line {line}: {item}")
    # An id is a hash, so this shuffles, and a row added later leaves the order of the rest alone.
    shuffled = [sorted(group, key=lambda question: question.id) for group in groups.values()]
    in_turn = filter(None, chain.from_iterable(zip_longest(*shuffled)))
    found.questions = list({question.id: question for question in in_turn}.values())
    return found


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if files := sorted(file for file in path.rglob("*") if _FILE_NAME.fullmatch(file.name) and file.is_file()):
        return files
    raise TableError(f"{path} holds no CSV or JSON Lines file.")


def _read(file: Path, encoding: str | None) -> Iterator[tuple[int, str, Question | str]]:
    rows = [_converted(row) for row in read_records(file, COLUMNS, encoding=encoding, headerless=True)]
    has_decimal_commas = any(_DECIMAL_COMMA.fullmatch(_number(item)) for _, _, item in rows)
    for line, task, item in rows:
        if has_decimal_commas and _EITHER_MARK.fullmatch(number := _number(item)):
            advice = "leave out a thousands mark, or add a 0 to the decimals"
            yield line, task, f"the answer {number} has two readings in a file with decimal commas: {advice}"
        else:
            yield line, task, item


def _converted(row: Record | BadRow) -> tuple[int, str, Question | str]:
    if isinstance(row, BadRow):
        return row.line, "", row.problem
    try:
        return row.line, str(row.fields.get("task", "")), read_question(row.fields)
    except RowError as error:
        return row.line, "", str(error)


def _number(item: Question | str) -> str:
    return item.key.right[0] if isinstance(item, Question) and item.key.grader == "number" else ""
