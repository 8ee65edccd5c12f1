"""What either source gives for one node."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from lmedge_router.state.resources import Reading

_SHARES = ("cpu_free", "gpu_free")
# A share may be this far out of range, since rates overshoot. Further out, the query has other units.
_OVERSHOOT = 0.5
_LARGEST = 1e18


class Sample(NamedTuple):
    reading: Reading = Reading()
    window_s: float = 1.0  # what its rates are averaged over
    lag_s: float = 0.0  # how long ago that window may have ended
    targets: frozenset[str] = frozenset()  # the exporters that it came from: nodes that share one share a machine


def is_mis_scaled(quantity: str, value: float) -> bool:
    return quantity in _SHARES and math.isfinite(value) and not -_OVERSHOOT <= value <= 1 + _OVERSHOOT


def reading_of(values: Mapping[str, float]) -> Reading:
    """Whatever cannot be true is unknown."""
    known = {}
    for quantity, value in values.items():
        if not math.isfinite(value) or is_mis_scaled(quantity, value):
            continue
        if quantity in _SHARES:
            known[quantity] = round(min(max(value, 0.0), 1.0), 4)
        elif 0 <= value <= _LARGEST:
            known[quantity] = round(value, 2)
    return Reading(**known)
