"""Checks `options` and `keep_alive` the way Ollama does."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lmedge_lab.standin.wire import RefusalError

_LOAD_TIME = ("num_batch", "num_gpu", "main_gpu", "use_mmap", "num_thread", "draft_num_predict")
_INTEGERS = (
    "num_ctx", "num_batch", "num_gpu", "main_gpu", "num_thread", "draft_num_predict",
    "num_keep", "num_predict", "seed", "top_k", "repeat_last_n",
)  # fmt: skip
_FLOATS = (
    "temperature", "top_p", "min_p", "typical_p", "repeat_penalty", "presence_penalty", "frequency_penalty",
)  # fmt: skip
_TYPES: dict[str, tuple[str, tuple[type, ...]]] = {
    **dict.fromkeys(_INTEGERS, ("integer", (int, float))),
    **dict.fromkeys(_FLOATS, ("float32", (int, float))),
    "use_mmap": ("boolean", (bool,)),
    "stop": ("array", (list,)),
}

_UNIT_S = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0}
_TERM = re.compile(rf"(\d+(?:\.\d*)?|\.\d+)({'|'.join(_UNIT_S)})")
_DURATION = re.compile(rf"[+-]?(?:0|(?:{_TERM.pattern})+)")


@dataclass(frozen=True)
class Options:
    num_ctx: int
    num_predict: int
    stop: tuple[str, ...]
    load_time: Mapping[str, Any]
    """Those besides `num_ctx` whose change reloads a model."""


def read_options(sent: Mapping[str, Any] | None) -> Options:
    known = {name: value for name, value in (sent or {}).items() if name in _TYPES and value is not None}
    for name, value in known.items():
        label, types = _TYPES[name]
        if type(value) not in types:
            raise RefusalError(500, f'option "{name}" must be of type {label}')
    stop = tuple(known.get("stop", ()))
    if not all(isinstance(text, str) for text in stop):
        raise RefusalError(500, 'option "stop" must be of an array of strings')
    return Options(
        num_ctx=int(known.get("num_ctx", 0)),
        num_predict=int(known.get("num_predict", -1)),
        stop=stop,
        load_time={name: known[name] for name in _LOAD_TIME if name in known},
    )


def read_keep_alive_s(sent: float | str | None) -> float | None:
    """None when the request names no time, and infinity for a negative one."""
    if sent is None:
        return None
    seconds = _duration_s(sent) if isinstance(sent, str) else sent
    return math.inf if seconds < 0 else seconds


def _duration_s(text: str) -> float:
    if not _DURATION.fullmatch(text):
        problem = "missing unit in duration" if text.lstrip("+-").isdigit() else "invalid duration"
        raise RefusalError(400, f'time: {problem} "{text}"')
    seconds = sum(float(number) * _UNIT_S[unit] for number, unit in _TERM.findall(text))
    return -seconds if text.startswith("-") else seconds
