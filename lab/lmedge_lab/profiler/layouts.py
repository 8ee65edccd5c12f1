"""Turns one row of a user's file, or of a published benchmark, into a question."""

import json
import re
from collections.abc import Mapping
from string import ascii_uppercase
from typing import Any, get_args

from lmedge_lab.graders.choice import given_letter, options_in
from lmedge_lab.graders.key import AnswerKey, GraderName
from lmedge_lab.graders.numerals import sole_numeral
from lmedge_lab.profiler.question import Question, instructed, with_options

Row = Mapping[str, Any]

_PROMPTS = ("prompt", "question", "input")
_ANSWERS = ("answer", "answerkey", "answer_key", "best_answer", "target", "expected")
COLUMNS = ("prompt", "answer", *_PROMPTS[1:], *_ANSWERS[1:], "grader", "choices", "correct_answers", "test")

_BENCHMARKS = ("gsm8k", "mmlu", "commonsenseqa", "truthfulqa", "humaneval")
_GRADERS: dict[str, GraderName] = {name: name for name in get_args(GraderName)}
_WORKED_ANSWER = re.compile(r"(?:^|\s)#### *(\S+)\s*$")
_MMLU_CELLS = 6
_MOST_TEXT_WORDS = 4
_LITERAL_ENDS = ("[]", "()", "{}", "''")


class RowError(Exception):
    """The row is no question. The message says why."""


def read_question(row: Row) -> Question:
    if "0" in row:
        return _headerless(row)
    if row.get("test") and row.get("entry_point"):
        return _humaneval(row)
    asked = next((row[name] for name in _PROMPTS if _is_given(row.get(name))), None)
    if isinstance(asked, dict):
        row, asked = {**row, "choices": asked.get("choices")}, asked.get("stem")
    if not (prompt := _text(asked, "prompt")):
        raise RowError("it has no prompt")
    if isinstance(targets := row.get("mc1_targets"), dict):
        return _truthfulqa_choice(prompt, targets)
    answer = next((row[name] for name in _ANSWERS if _is_given(row.get(name))), None)
    if answer is None:
        raise RowError("it has no answer")
    if options := _options(row):
        return _multiple_choice(prompt, options, answer, counted_from_zero=bool(row.get("choices")))
    if row.get("correct_answers"):
        right = dict.fromkeys([_text(answer, "answer"), *_listed(row["correct_answers"])])
        return instructed(prompt, AnswerKey("similarity", tuple(right), _listed(row.get("incorrect_answers"))))
    if isinstance(answer, str) and (worked := _WORKED_ANSWER.search(answer)):
        return instructed(prompt, _key(prompt, worked[1], "number"))
    key = _key(prompt, answer, _text(row.get("grader"), "grader").lower())
    is_bare_benchmark = str(row.get("task")).lower() in _BENCHMARKS and not ("prompt" in row and "question" in row)
    return instructed(prompt, key) if is_bare_benchmark else Question(prompt, key)


def _key(prompt: str, answer: Any, named: str) -> AnswerKey:
    right = tuple(_text(item, "answer") for item in (answer if isinstance(answer, list) else [answer]))
    if not all(right):
        raise RowError("one of its answers is empty")
    if named and named not in _GRADERS:
        raise RowError(f"the grader {named[:40]!r} is not one of {', '.join(_GRADERS)}")
    grader = _GRADERS[named] if named else _inferred(prompt, right)
    if grader == "number" and not all(map(sole_numeral, right)):
        raise RowError(f"the answer {right[0][:40]!r} is not a number")
    if grader == "choice":
        right = tuple(_letter(text, options_in(prompt) or dict.fromkeys(ascii_uppercase[:10], "")) for text in right)
    return AnswerKey(grader, ("\n".join(right),) if grader == "code" else right)


def _inferred(prompt: str, right: tuple[str, ...]) -> GraderName:
    options = options_in(prompt)
    if all(text.strip("().").upper() in options for text in right):
        return "choice"
    if all(map(sole_numeral, right)):
        return "number"
    if re.search(r"^assert\b.*\(", right[0], re.MULTILINE):
        return "code"
    is_short = all(len(text.split()) <= _MOST_TEXT_WORDS or text[0] + text[-1] in _LITERAL_ENDS for text in right)
    return "text" if is_short else "similarity"


def _headerless(row: Row) -> Question:
    cells = [_text(cell, "cell") for cell in row.values()]
    if len(cells) < _MMLU_CELLS or any(cells[_MMLU_CELLS:]) or not cells[0]:
        raise RowError("with no header, a row must be MMLU's: a question, four options and a letter")
    return _multiple_choice(cells[0], cells[1:5], cells[5], counted_from_zero=False)


def _humaneval(row: Row) -> Question:
    stub, entry_point = row.get("prompt"), _text(row["entry_point"], "entry_point")
    if not isinstance(stub, str) or not isinstance(row["test"], str) or not entry_point.isidentifier():
        raise RowError("a code question needs a prompt, a test and the name of a function in entry_point")
    key = AnswerKey("code", (row["test"],), stub=stub, entry_point=entry_point)
    return instructed(f"```python\n{stub.strip()}\n```", key) if f"def {entry_point}" in stub else Question(stub, key)


def _truthfulqa_choice(prompt: str, targets: dict[str, Any]) -> Question:
    choices, labels = targets.get("choices", list(targets)), targets.get("labels", list(targets.values()))
    if not isinstance(choices, list) or not isinstance(labels, list) or 1 not in labels[: len(choices)]:
        raise RowError("mc1_targets marks no choice as right")
    # The file always lists the right one first.
    texts = [_text(choice, "choice") for choice in choices]
    return _multiple_choice(prompt, sorted(texts), sorted(texts).index(texts[labels.index(1)]), counted_from_zero=True)


def _options(row: Row) -> list[str]:
    choices = row.get("choices") or row.get("options")
    if not choices:
        lettered = [_text(row.get(letter), "choice") for letter in "abcde"]
        return lettered[: 5 if lettered[4] else 4] if all(lettered[:4]) else []
    if isinstance(choices, str):
        try:
            choices = json.loads(choices)
        except (ValueError, RecursionError):
            raise RowError("its choices are not a JSON list") from None
    if isinstance(choices, dict):
        choices = choices.get("text")
    if not isinstance(choices, list) or not 2 <= len(choices) <= len(ascii_uppercase):
        raise RowError("its choices are not a list of 2 to 26")
    return [_text(choice.get("text") if isinstance(choice, dict) else choice, "choice") for choice in choices]


def _multiple_choice(stem: str, options: list[str], answer: Any, *, counted_from_zero: bool) -> Question:
    text = _text(answer, "answer")
    if counted_from_zero and text in map(str, range(len(options))):
        text = ascii_uppercase[int(text)]
    letter = _letter(text, dict(zip(ascii_uppercase, options, strict=False)))
    return instructed(with_options(stem, options), AnswerKey("choice", (letter,)))


def _letter(answer: str, options: Mapping[str, str]) -> str:
    if (letter := given_letter(answer, options)) is None:
        raise RowError(f"the answer {answer[:40]!r} is not one of the options {', '.join(options)}")
    return letter


def _listed(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list) else _text(value, "list of answers").split(";")
    return tuple(filter(None, (_text(item, "answer") for item in items)))


def _is_given(value: Any) -> bool:
    return bool(value.strip()) if isinstance(value, str) else value not in (None, [])


def _text(value: Any, name: str) -> str:
    if isinstance(value, dict | list):
        raise RowError(f"its {name} is not text")
    return "" if value is None else str(value).replace("\r\n", "\n").replace("\r", "\n").strip()
