"""Collects what a dialect drops or changes as it reads a request, so that the reply can say so."""

import functools
import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Read = TypeVar("_Read")

_MOST_NOTES = 20

# This is not an argument, so that a function deep in a reader can add a note without its callers passing a list down.
_current: ContextVar[dict[str, None] | None] = ContextVar("notes", default=None)


def taking_notes(read: Callable[_Arguments, _Read]) -> Callable[_Arguments, _Read]:
    """Decorates the reader of a request's body, and gives each of its runs an empty list of notes."""

    @functools.wraps(read)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Read:
        token = _current.set({})
        try:
            return read(*arguments, **keywords)
        finally:
            _current.reset(token)

    return run


def note(text: str) -> None:
    """A note is stored in the request's trace, so it may name a field or a type but must never quote a prompt."""
    if (taken := _current.get()) is not None:
        taken[text if len(taken) < _MOST_NOTES or text in taken else "Further changes are not listed."] = None


def identifier(given: str) -> str:
    """A key, role or type as a note quotes it. Anything but a single word could be part of a prompt."""
    return repr(given[:64]) if re.fullmatch(r"[\w.:/\[\]-]+", given[:64]) else "'...'"


def notes() -> tuple[str, ...]:
    return tuple(_current.get() or ())
