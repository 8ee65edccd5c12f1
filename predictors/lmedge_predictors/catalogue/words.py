"""Splits a model's name into words, so that `Meta-Llama-3.1-8B-Instruct` and `llama3.1:8b` can be compared."""

import re
from typing import NamedTuple

_MAX_CHARS = 200
# A number is a version unless it is a size (`7b`, `8x7b`, `4k`), a date (`2507`) or a count of bits (`4bit`).
_WORD = re.compile(
    r"(?P<size>(?<![a-z])[ae]?\d+(?:x\d+)?(?:\.\d+)?[bmk](?![a-z]))"
    r"|(?P<letters>[a-z]+)(?:[-_ ]?(?P<version>\d{1,2}(?:[._]\d)?)(?![\d.]*(?:[bmk](?![a-z])|x\d|bit)|\d))?"
    r"|(?P<number>\d+)"
)


class Word(NamedTuple):
    text: str
    version: float = 0.0  # 0 if it has none


def words_of(name: str) -> tuple[Word, ...]:
    """The namespace of `hf.co/user/repo` is left out, as it names the uploader and not the model."""
    return tuple(
        Word(match["size"] or match["letters"] or match["number"], _version(match["version"] or "0"))
        for match in _WORD.finditer(name.lower().rpartition("/")[2][:_MAX_CHARS])
    )


def _version(text: str) -> float:
    """People leave out the dot, as in `qwen25` and `llama31`, and no family has reached version 10."""
    return int(text) / 10 if text.isdigit() and len(text) == 2 else float(text.replace("_", "."))
