"""What older releases of Ollama lack. One that gives no version, or is unstamped, is taken to be recent."""

import re

from lmedge_predictors.request import Think
from lmedge_predictors.tag import Tag

_REFUSES_OVERFLOW = (0, 12, 6)
_THINKS_BY_LEVEL = (0, 17, 7)
_THINKS_AT_MOST = (0, 21, 3)
_LISTS_ONCE_LOADED = (0, 32, 4)


def shortcoming(version: str) -> str | None:
    """What this version gets wrong, in words that follow the node's name in a sentence."""
    if not _is_before(version, _REFUSES_OVERFLOW):
        return None
    needed = ".".join(map(str, _REFUSES_OVERFLOW))
    return f"runs Ollama {version}, which cuts a prompt that is too long and does not say so: use {needed} or later"


def known_think(think: Think | None, tag: Tag, version: str) -> Think | None:
    """The nearest value that the node will not refuse."""
    if not think:
        return think
    if "thinking" not in tag.capabilities:
        return None
    if _is_before(version, _THINKS_BY_LEVEL) and "gpt-oss" not in tag.key:
        return True
    return "high" if think == "max" and _is_before(version, _THINKS_AT_MOST) else think


def lists_while_loading(version: str) -> bool:
    """Whether /api/ps shows a model as soon as its load has begun."""
    return _is_before(version, _LISTS_ONCE_LOADED)


def _is_before(version: str, release: tuple[int, int, int]) -> bool:
    numbers = re.match(r"v?([0-9]{1,9})\.([0-9]{1,9})\.([0-9]{1,9})", version)
    return numbers is not None and (0, 0, 0) < tuple(map(int, numbers.groups())) < release
