"""The tags installed on a node, found by any spelling that Ollama accepts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.standin.wire import RefusalError

_DEFAULT_PATH = ("registry.ollama.ai", "library")
_PART = r"\w[\w.-]{0,79}"
_NAME = re.compile(rf"(?:(?:\w[\w.:-]*/)?{_PART}/)?{_PART}(?::{_PART})?", re.ASCII)


@dataclass(frozen=True)
class Installed:
    tag: SimulatedTag
    modified_at: datetime = field(default_factory=lambda: datetime.now(UTC))


def _with_tag(name: str) -> str:
    return name if ":" in name.rpartition("/")[2] else f"{name}:latest"


def full_name(name: str) -> str:
    parts = _with_tag(name).split("/")
    return "/".join([*_DEFAULT_PATH[: max(0, 3 - len(parts))], *parts])


class Library:
    def __init__(self) -> None:
        self._installed: dict[str, Installed] = {}

    def __iter__(self) -> Iterator[Installed]:
        return reversed(self._installed.values())

    def add(self, tag: SimulatedTag) -> None:
        self._installed[full_name(tag.name).lower()] = Installed(replace(tag, name=_with_tag(tag.name)))

    def remove(self, name: str) -> None:
        del self._installed[full_name(name).lower()]

    def find(self, name: str, missing: str = "model '{}' not found") -> Installed:
        if name and not _NAME.fullmatch(name):
            raise RefusalError(400, "invalid model name")
        installed = self._installed.get(full_name(name).lower())
        if installed is None:
            raise RefusalError(404, missing.format(name))
        return installed
