"""What one request may hold once it is decoded, counted over its body and all that unfolds from it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from lmedge_config.schema import Limits
from lmedge_proxy.api.bodies.json_text import MOST_DIGITS, measure
from lmedge_proxy.errors import RequestError, invalid

# Decoded, the two bytes of `{}` take about as much as this.
_VALUE_BYTES = 100
_VALUES_PER_MB = 4_000
_LEAST_VALUES = 100_000
_SHORT_BYTES = 4_096
_LONG = re.compile(rb"[\d.eE+-]{%d}" % (MOST_DIGITS + 1))


class Allowance:
    def __init__(self, limits: Limits, size_bytes: int = 0) -> None:
        self._limits = limits
        self._bytes = size_bytes
        self._values = 0
        self._most_values = max(limits.body_mb * _VALUES_PER_MB, _LEAST_VALUES)

    @property
    def weight_bytes(self) -> int:
        return max(self._bytes, self._values * _VALUE_BYTES)

    def count(
        self, param: str, found: int, things: str, setting: Literal["messages", "tools", "images", "inputs"]
    ) -> None:
        if found > (most := getattr(self._limits, setting)):
            raise _exceeded(param, f"has more than {most:,} {things}", setting)

    def admit_json(self, text: bytes, param: str | None = None) -> None:
        """Before `text` is decoded. `param` is the field that holds it, unless it is the body."""
        nesting = self._limits.nesting
        # Most tool calls' arguments and many bodies are too short to be worth measuring.
        short = len(text) <= MOST_DIGITS or (param is None and len(text) <= _SHORT_BYTES and not _LONG.search(text))
        if short and (opened := text.count(b"{") + text.count(b"[")) <= nesting:
            at_most = opened + text.count(b",")
            if at_most <= self._most_values - self._values:
                self.spend(param, 0, at_most)
                return
        shape = measure(text, nesting, self._most_values - self._values)
        param = param or shape.field
        if shape.excess == "depth":
            raise self._too_deep(param)
        if shape.excess == "digits":
            raise invalid(param or "body", f"holds a number of more than {MOST_DIGITS} digits")
        self.spend(param, 0, shape.values)

    def check_depth(self, text: bytes, param: str) -> None:
        if measure(text, self._limits.nesting, float("inf")).excess == "depth":
            raise self._too_deep(param)

    def spend(self, param: str | None, size_bytes: int, values: int) -> None:
        self._bytes += size_bytes
        self._values += values
        if self._values > self._most_values:
            raise _exceeded(param, f"takes the request past {self._most_values:,.0f} JSON values", "body_mb")
        if size_bytes and self._bytes > self._limits.body_mb * 1e6:
            raise _exceeded(param, f"takes the request past {self._limits.body_mb:g} MB once written out", "body_mb")

    def _too_deep(self, param: str | None) -> RequestError:
        return _exceeded(param, f"is nested more than {self._limits.nesting} deep", "nesting")


def _exceeded(param: str | None, problem: str, setting: str) -> RequestError:
    return RequestError(400, "limit_exceeded", f"{param or 'The body'} {problem} (limits.{setting}).", param=param)


# Not an argument, so that every dialect's reader is bounded without having to pass it down.
_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def allowance() -> Allowance:
    """That of the request being read. Elsewhere, the default limits."""
    return _current.get() or Allowance(Limits())


@contextmanager
def allowing(limits: Limits, size_bytes: int) -> Iterator[Allowance]:
    token = _current.set(given := Allowance(limits, size_bytes))
    try:
        yield given
    finally:
        _current.reset(token)
