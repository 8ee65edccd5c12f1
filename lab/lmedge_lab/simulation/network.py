"""How long bytes take between the proxy and a node."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

from lmedge_config.schema import SettingsError
from lmedge_config.tables import BadRow, TableError, read_records
from lmedge_lab.simulation.scenario import Machine

LTE_FILE = "lte_traces.csv.gz"
_BYTES_S_PER_MBPS = 1e6 / 8

Trace = tuple[float, ...]  # Mbit/s in each second


@dataclass(frozen=True)
class Link:
    trace: Trace
    offset_s: float = 0.0

    @property
    def mean_mbps(self) -> float:
        return sum(self.trace) / len(self.trace)

    def transfer_s(self, size_bytes: float, at_s: float) -> float:
        if len(self.trace) == 1:
            return size_bytes / (self.trace[0] * _BYTES_S_PER_MBPS)
        position = began = at_s + self.offset_s
        while True:
            second = math.floor(position)
            bytes_s = self.trace[second % len(self.trace)] * _BYTES_S_PER_MBPS
            if bytes_s and size_bytes <= bytes_s * (second + 1 - position):
                return position + size_bytes / bytes_s - began
            size_bytes -= bytes_s * (second + 1 - position)
            position = second + 1


def link_of(machine: Machine, lte: Sequence[Trace], seed: int) -> Link:
    if not (machine.lte and lte):
        return Link((machine.settings.bandwidth_mbps or math.inf,))
    chance = Random(f"{seed} link {machine.name}")
    trace = chance.choice(lte)
    return Link(trace, chance.uniform(0, len(trace)))


@functools.cache
def read_lte(data: Path) -> tuple[Trace, ...]:
    """Empty if the folder has none. Idle seconds are left out: nothing was asked of the link in them."""
    path = next((path for path in (data / LTE_FILE, data / "devices" / LTE_FILE) if path.is_file()), None)
    if path is None:
        return ()
    traces = defaultdict(list)
    try:
        for row in read_records(path, ["trace", "dl_kbps", "state"]):
            if isinstance(row, BadRow):
                raise SettingsError(f"{path}, line {row.line}: {row.problem}")
            try:
                name, kbps = row.fields["trace"], float(row.fields["dl_kbps"])
            except (KeyError, TypeError, ValueError):
                name, kbps = "", math.nan
            if not 0 <= kbps < math.inf:
                raise SettingsError(f"{path}, line {row.line}: a row needs a trace, and a dl_kbps of at least 0")
            if row.fields.get("state") != "I":
                traces[name].append(kbps / 1e3)
    except TableError as error:
        raise SettingsError(str(error)) from None
    return tuple(tuple(trace) for trace in traces.values() if any(trace))
