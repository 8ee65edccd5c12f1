"""How long a node keeps each idle model, which decides the order in which it evicts them.

Any client of the node may set that time, and /api/ps gives only the moment of expiry. That moment narrows the time
down to a range. Models with equal times are evicted by their hashes, so times that may be equal are taken to be.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

DEFAULT_KEEP_ALIVE_S = 300.0
# Ollama writes "for ever" as 292 years.
_FOR_EVER_S = 1e9


class Range(NamedTuple):
    least_s: float
    most_s: float


def keep_alive_s(shown: Range, known_s: Iterable[float]) -> float:
    """The likeliest time in a range. `known_s` are those of the node's models, with this model's own first."""
    least_s, most_s = shown
    if least_s > _FOR_EVER_S:
        return math.inf
    likely_s = (*known_s, DEFAULT_KEEP_ALIVE_S, 60.0 * math.ceil(least_s / 60))
    return next((time_s for time_s in likely_s if least_s <= time_s <= most_s), most_s)
