"""Turns the text of one setting into the type that the schema gives it."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import inspect

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# Beyond any use, and small enough to be scaled to bytes or milliseconds in 64 bits.
_LARGEST = 1e12
_SHOWN_CHARS = 100


def parse(text: str, annotation: Any) -> Any:
    """Raises ValueError, saying what was expected."""
    kind = inspect.type_info(annotation)
    if isinstance(kind, inspect.UnionType):
        kind = next(member for member in kind.types if not isinstance(member, inspect.NoneType))
    text = text.strip()
    try:
        value = msgspec.convert(_read(text, kind), annotation)
    except (ValueError, KeyError, msgspec.ValidationError):
        raise ValueError(f"must be {expected(kind)}, not {text[:_SHOWN_CHARS]!r}") from None
    if isinstance(value, int | float) and abs(value) > _LARGEST:
        raise ValueError(f"is too large: the most is {_LARGEST:g}")
    return value


def nearest(word: str, valid: Iterable[str]) -> str | None:
    matches = difflib.get_close_matches(word.lower()[:200], list(valid), n=1, cutoff=0.6)
    return matches[0] if matches else None


def _read(text: str, kind: inspect.Type) -> object:
    match kind:
        case inspect.BoolType():
            return _SWITCHES[text.lower()]
        case inspect.IntType():
            return int(text)
        case inspect.FloatType():
            if not math.isfinite(number := float(text)):
                raise ValueError(text)
            return number
        case inspect.LiteralType():
            return text.lower()
    return text


def expected(kind: inspect.Type) -> str:
    match kind:
        case inspect.BoolType():
            return "true or false"
        case inspect.LiteralType():
            return " or ".join(map(str, kind.values))
        case inspect.IntType() | inspect.FloatType():
            noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
            if kind.le is not None and kind.ge is not None:
                return f"{noun} from {kind.ge} to {kind.le}"
            return f"{noun} above {kind.gt}" if kind.gt is not None else f"{noun} of at least {kind.ge}"
    return "some text"
