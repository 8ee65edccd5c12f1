"""When conversations start: at random, or as in a recorded trace."""

import functools
import math
from itertools import accumulate, pairwise
from pathlib import Path
from random import Random

from lmedge_config.schema import SettingsError
from lmedge_config.tables import BadRow, TableError, read_records

_COLUMN = "t_s"


def poisson(count: int, rate: float, chance: Random) -> list[float]:
    return list(accumulate(chance.expovariate(rate) for _ in range(count)))


def from_trace(times: tuple[float, ...], count: int, rate: float, chance: Random) -> list[float]:
    """A run of the trace's gaps from a random place, wrapping round, and scaled to the rate.

    Stretching keeps the bursts, which thinning a data centre's load down to an edge cluster's would erase.
    """
    gaps = [later - earlier for earlier, later in pairwise(times)]
    start = chance.randrange(len(gaps))
    taken = [gaps[(start + i) % len(gaps)] for i in range(count)]
    # A run that lies within one burst has no length of its own to scale.
    span_s = sum(taken) or 1.0
    return [at / span_s * count / rate for at in accumulate(taken)]


@functools.cache
def read_trace(path: Path) -> tuple[float, ...]:
    times = []
    try:
        for row in read_records(path, [_COLUMN]):
            if isinstance(row, BadRow):
                raise SettingsError(f"{path}, line {row.line}: {row.problem}")
            cell = str(row.fields.get(_COLUMN, "")).strip()
            # Where a comma does not part the cells, it is a spreadsheet's decimal mark.
            times.append(_seconds(cell if row.delimiter == "," else cell.replace(",", ".")))
            if not math.isfinite(times[-1]):
                raise SettingsError(f"{path}, line {row.line}: {_COLUMN} must be a number of seconds, not {cell!r}")
    except TableError as error:
        raise SettingsError(f"workload.arrivals: {error}") from None
    if len(set(times)) < 2:
        raise SettingsError(f"{path}: an arrival trace needs at least two different times in its {_COLUMN} column")
    return tuple(sorted(times))


def _seconds(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
