"""textstat's four scores that need no dictionary. Its others count syllables, for which it downloads one."""

import importlib
import sys
from types import ModuleType
from typing import Any, NamedTuple


class Readability(NamedTuple):
    ari: float
    coleman_liau: float
    lix: float
    rix: float


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def _import_textstat() -> Any:
    """It imports nltk for syllables alone, and nltk imports most of SciPy: as much again as the whole server."""
    deferred = _Deferred("nltk")
    sys.modules.setdefault("nltk", deferred)
    try:
        from textstat import textstat
    finally:
        if sys.modules.get("nltk") is deferred:
            del sys.modules["nltk"]
    return textstat


_textstat = _import_textstat()


def readability(text: str) -> Readability:
    return Readability(
        ari=round(_textstat.automated_readability_index(text), 2),
        coleman_liau=round(_textstat.coleman_liau_index(text), 2),
        lix=round(_textstat.lix(text), 2),
        rix=round(_textstat.rix(text), 2),
    )
