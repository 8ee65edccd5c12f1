"""Gathers the text and images of one message, and puts a placeholder where history holds something unreadable.

A client sends the whole history with each turn, so one refused part would end its conversation for good.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import msgspec

from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import decode_object
from lmedge_proxy.api.bodies.notes import identifier, note
from lmedge_proxy.errors import RequestError, invalid

_LONGEST_KIND = 40


@dataclass(slots=True)
class Parts:
    is_newest: bool = False  # the user has just sent it, so can be told of an error and put it right
    texts: list[str] = field(default_factory=list)
    images: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "\n".join(self.texts)

    def add_text(self, text: str | None) -> None:
        if text is None:
            note("A part of the type 'text' has no field of that name, so it was taken as empty.")
        self.texts.append(text or "")

    def add_content(self, content: object, param: str, noun: str) -> list[Any]:
        """Adds content that is one piece. A list is returned for the dialect to read, and `noun` names its items."""
        if isinstance(content, list):
            allowance().count(param, len(content), noun, "messages")
            return content
        if isinstance(content, str):
            self.texts.append(content)
        elif content is not None:
            if self.is_newest:
                raise invalid(param, f"must be text or a list of {noun}")
            # A tool's result that its caller forgot to encode.
            self.texts.append(msgspec.json.encode(content).decode())
        return []

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Wraps the reading of one part. An error in it is raised in the newest turn, and otherwise replaced."""
        try:
            yield
        except RequestError as error:
            if self.is_newest or error.code == "limit_exceeded":
                raise
            self.texts.append(placeholder(kind))


def placeholder(kind: str) -> str:
    kind = kind[:_LONGEST_KIND] or "unknown"
    note(f"Content of the type {identifier(kind)} was replaced by a placeholder, because no node can read it.")
    return f"[{kind} omitted]"


def read_arguments(given: object, param: str) -> dict[str, Any]:
    """The arguments of an earlier call. A call that met the token limit has half of them."""
    if not given or isinstance(given, dict):
        return given if isinstance(given, dict) else {}
    try:
        # Text that breaks off is not measured, since a model that loops can open more brackets than the limit allows.
        if isinstance(given, str) and given.rstrip().endswith(("}", "null")):
            return decode_object(given, param, "must be a JSON object") or {}
    except RequestError as error:
        if error.code == "limit_exceeded":
            raise
    note("The arguments of an earlier tool call are not a JSON object, so they were left out.")
    return {}
