"""Reads numbers as people and models write them."""

import re
from fractions import Fraction
from typing import NamedTuple

from lmedge_lab.graders.extraction import plain

_SCALES = {"thousand": 10**3, "million": 10**6, "billion": 10**9}
_NUMBER = re.compile(
    r"""(?<![\w.])(?P<minus>(?<![)\]])-)?[$€£¥]?
    (?:
        (?:(?P<whole>\d{1,9})\ )?(?P<top>\d{1,30})\ ?/\ ?(?P<bottom>0*[1-9]\d{0,30})(?![.,]?\d)
      | (?P<european>\d{1,3}(?:\.\d{3}){1,9},\d{1,9}|[1-9]\d{0,2}(?:\.\d{3}){2,9}|0,\d{1,30}|\d{1,30},\d\d?)(?!,?\d)
      | (?P<digits>(?:\d{1,3}(?:[,'’ ]\d{3}){1,20}(?!\d)|\d{1,99})(?:\.\d{1,99})?|\.\d{1,99})
        (?:(?:e|\ ?(?:[x×*]|\\times)\ ?10\^\{?)(?P<exponent>[-+]?\d\d?)\}?)?
    )
    (?:\ (?P<scale>thousand|million|billion)\b)?(?P<percent>\ ?(?:%|percent\b))?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_LATEX_FRACTION = re.compile(r"(\d?) ?\\[dt]?frac\s*(?:\{(-?\d+)\}|(\d))\s*(?:\{(\d+)\}|(\d))")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "½": " 1/2", "¼": " 1/4"})
_UNITS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen"
    " eighteen nineteen"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_WORD_VALUES = {word: n for n, word in enumerate(_UNITS.split())} | {
    word: 10 * n for n, word in enumerate(_TENS.split(), 2)
}
_IN_WORDS = re.compile(rf"\b({'|'.join(_WORD_VALUES)})(?:[- ]({'|'.join(_UNITS.split()[1:10])}))?\b", re.IGNORECASE)


class Numeral(NamedTuple):
    value: Fraction
    decimals: int
    percent: bool
    start: int
    end: int


def tidy(text: str) -> str:
    """One spelling for signs, spaces and fractions. Text with no digit has its number words turned into digits."""
    text = plain(text.replace("{,}", ",")).translate(_SPELLINGS)
    text = _LATEX_FRACTION.sub(lambda m: f"{m[1] and m[1] + ' '}{m[2] or m[3]}/{m[4] or m[5]}", text)
    if re.search(r"\d", text):
        return text
    return _IN_WORDS.sub(lambda m: str(sum(_WORD_VALUES.get(word.lower(), 0) for word in m.groups(""))), text)


def numerals(tidied: str) -> list[Numeral]:
    return [_numeral(match) for match in _NUMBER.finditer(tidied)]


def sole_numeral(text: str) -> Numeral | None:
    """The number, if the text is nothing else but for a currency sign."""
    match = _NUMBER.fullmatch(tidy(text).strip("$€£¥+ ")) if re.search(r"\d", text) else None
    return _numeral(match) if match else None


def _numeral(match: re.Match[str]) -> Numeral:
    if match["top"]:
        value, decimals = int(match["whole"] or 0) + Fraction(int(match["top"]), int(match["bottom"])), 0
    else:
        european = match["european"]
        digits = european.replace(".", "").replace(",", ".") if european else re.sub(r"[^\d.]", "", match["digits"])
        value, decimals = Fraction(digits), len(digits.partition(".")[2])
    factor = Fraction(10) ** int(match["exponent"] or 0) * _SCALES.get((match["scale"] or "").lower(), 1)
    value *= -factor if match["minus"] else factor
    return Numeral(value, decimals if factor == 1 else 0, bool(match["percent"]), *match.span())
