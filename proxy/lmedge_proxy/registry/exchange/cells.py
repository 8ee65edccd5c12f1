"""Reads one cell's value, from JSON or from a spreadsheet's text. What could mean two things is refused."""

import re
import unicodedata
from datetime import datetime
from typing import Literal

CellType = Literal["text", "name", "flag", "count", "amount", "moment"]

LAST_MOMENT = 1e11
_LIMITS = {"count": 2**53, "amount": 1e7}
_MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "null", "none", "\\n"})
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "t", "wahr", "vrai", "verdadero"), True)
_FLAGS |= dict.fromkeys(("0", "false", "no", "n", "f", "falsch", "faux", "falso"), False)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FLAG_DECIMALS = re.compile(r"(?<=^[01])[.,]0+$")
_PLAIN = re.compile(r"[+-]?(?:\d++([.,])?\d*|([.,])\d+)(?:e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_EITHER_WAY = re.compile(r"\+?[1-9]\d{0,2}([.,])\d{3}")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(.*?)(\s*UTC)?")


class RowError(Exception):
    """Why a row cannot become a trace."""


class Cells:
    """One for each file, because a file keeps to one decimal mark."""

    def __init__(self, delimiter: str | None) -> None:
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        self._decimal_mark = "," if delimiter == ";" else "."

    def read(self, column: str, cell_type: CellType, cell: object) -> str | float | None:
        """None for an empty cell."""
        if cell is None or (isinstance(cell, str) and not cell.strip()):
            return None
        try:
            if not isinstance(cell, str | int | float):
                raise ValueError("is not a single value")
            if cell_type in ("text", "name"):
                return _text(cell, cell_type)
            if isinstance(cell, str) and cell.strip().lower() in _MISSING:
                return None
            if cell_type == "flag":
                return _flag(cell)
            return self._moment(cell) if cell_type == "moment" else self._quantity(cell, cell_type)
        except ValueError as error:
            shown = repr(cell)
            raise RowError(f"{column} {shown if len(shown) <= 40 else shown[:39] + '…'} {error}") from None

    def _quantity(self, cell: str | float, cell_type: str) -> float:
        number = self._number(cell, whole=cell_type == "count")
        if number > _LIMITS[cell_type]:
            raise ValueError("is too large: check its unit")
        if cell_type == "amount":
            return float(number)
        if number != int(number):
            raise ValueError("is not a whole number")
        return int(number)

    def _number(self, cell: str | float, whole: bool = False) -> float:
        number = self._spelled_number(cell, whole) if isinstance(cell, str) else cell
        if isinstance(number, bool) or number != number:
            raise ValueError("is not a number")
        if number < 0:
            raise ValueError("is negative")
        return abs(number)

    def _spelled_number(self, cell: str, whole: bool) -> float:
        text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
        if either := _EITHER_WAY.fullmatch(text):
            if whole or either[1] != self._decimal_mark:
                thousands = text.replace(either[1], "")
                decimal = "a whole number" if whole else f"{text}0"
                raise ValueError(f"is ambiguous: write {thousands}, or {decimal} if {either[1]!r} is the decimal mark")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        elif plain := _PLAIN.fullmatch(text):
            self._decimal_mark = plain[1] or plain[2] or self._decimal_mark
        else:
            raise ValueError("is not a number")
        return float(text.replace(",", "."))

    def _moment(self, cell: str | float) -> float:
        if isinstance(cell, str) and not _PLAIN.fullmatch(cell.strip()):
            moment = _iso_moment(cell.strip())
        else:
            moment = self._number(cell)
            # As Unix seconds, a spreadsheet's day number and a date such as 20250131 would both fall in 1970.
            if 30_000 < moment < 80_000 or 19_700_000 < moment < 21_000_000:
                raise ValueError("is ambiguous: write a date as 2025-01-31T14:00:00Z")
            if LAST_MOMENT < moment < LAST_MOMENT * 1000:
                moment /= 1000
        if not 0 <= moment <= LAST_MOMENT:
            raise ValueError("is out of range")
        return float(moment)


def _text(cell: str | float, cell_type: CellType) -> str:
    if isinstance(cell, bool) or cell != cell:
        raise ValueError("is not text")
    if cell_type == "text":
        return str(cell)
    if _CONTROL.search(name := str(cell).strip()) or len(name) > 500:
        raise ValueError("is not a name")
    return name


def _flag(cell: str | float) -> bool:
    flag = _FLAGS.get(_FLAG_DECIMALS.sub("", str(cell).strip().lower()))
    if flag is None:
        raise ValueError("is not one of 1, 0, true, false, yes and no")
    return flag


def _iso_moment(text: str) -> float:
    try:
        if found := _YEAR_FIRST.fullmatch(text):
            text = f"{found[1]}-{found[3]:0>2}-{found[4]:0>2}{found[5]}{'Z' if found[6] else ''}"
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError("is neither Unix seconds nor a date such as 2025-01-31T14:00:00Z") from None
