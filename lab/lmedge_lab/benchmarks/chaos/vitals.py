"""A process's memory, open files and processor time, from Linux's /proc."""

import os
from pathlib import Path
from typing import NamedTuple

from lmedge_lab.benchmarks.deployment import BenchmarkError


class Vitals(NamedTuple):
    rss_mb: float
    peak_mb: float
    files: int
    cpu_s: float


def vitals(pid: int) -> Vitals:
    folder = Path(f"/proc/{pid}")
    try:
        status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
        rss_mb, peak_mb = (int(status[name].split()[0]) * 1024 / 1e6 for name in ("VmRSS", "VmHWM"))
        user, system = (folder / "stat").read_text().rpartition(")")[2].split()[11:13]
        files = len(list((folder / "fd").iterdir()))
    except (OSError, KeyError) as error:
        raise BenchmarkError(f"{folder} cannot be read: the server has died, or this is not Linux") from error
    return Vitals(rss_mb, peak_mb, files, (int(user) + int(system)) / os.sysconf("SC_CLK_TCK"))
