"""The device presets against published measurements.

The folder holds device_speeds.csv, load_times.csv and cloud_vm_summary.csv. The M4 rests on one row, the N150 on two
and the Nano on three. The Pi 4's one measured load is four times quicker than its preset, on storage that is not known.
"""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from lmedge_lab.simulation.schema import PRESETS
from lmedge_predictors.training.measures import Measures
from lmedge_predictors.traits import tag_from_name

# Each is matched against a row's device and backend.
_MACHINES = {
    "rtx-3060": r".*RTX 3060",
    "m4": r"M4 Mac mini",
    "n150": r".*Intel N150",
    "pi-5": r"(Raspberry Pi 5|Pi 5 - \d+GB).*CPU$|Raspberry Pi 5( \(inferred\))? $",
    "pi-4": r"Raspberry Pi 4",
    "jetson-nano": r"Jetson Nano 4GB CPU",
}
_VM_CORES = {"vm-large": "8", "vm-medium": "4", "vm-small": "2"}
# Larger models are missing from the slow VMs' results, which makes those look fast.
_VM_MODEL, _VM_MODEL_BILLIONS = "gemma-2b.Q4_K_M", 2.51
_NAMES_ITS_SIZE = re.compile(r"\d[bB](?![a-z])")


def check_devices(folder: Path) -> Iterator[tuple[str, Measures]]:
    for preset, figures in (*_machines(folder), *_vms(folder)):
        for figure, values in figures.items():
            if values:
                own, measured = getattr(PRESETS[preset], figure), median(values)
                found = {"preset": own, "median": measured, "ratio": own / measured, "rows": len(values)}
                yield f"{preset} {figure}", found


def _machines(folder: Path) -> Iterator[tuple[str, dict[str, list[float]]]]:
    speeds, loads = _rows(folder / "device_speeds.csv"), _rows(folder / "load_times.csv")
    for preset, pattern in _MACHINES.items():
        own = [row for row in speeds if re.match(pattern, f"{row['device']} {row['backend']}")]
        # These sweep threads and depths on purpose, so most of their rows are not the device at its ordinary pace.
        own = [row for row in own if not row["device"].endswith("5 2GB")]
        loaded = [row for row in loads if re.match(pattern, f"{row['device']} ") and row["mb_per_s"]]
        sized = [row for row in own if row["prefill_tok_s"] and _NAMES_ITS_SIZE.search(row["model"])]
        figures = {
            "decode_gb_s": [float(row["eff_gb_s"]) for row in own if row["eff_gb_s"]],
            "prefill_rate": [float(row["prefill_tok_s"]) * tag_from_name(row["model"]).billions for row in sized],
            "load_gb_s": [float(row["mb_per_s"]) / 1e3 for row in loaded],
        }
        yield preset, figures


def _vms(folder: Path) -> Iterator[tuple[str, dict[str, list[float]]]]:
    """Each row is itself the median of many instance types, here those with a thread on every x86 core."""
    rows = [r for r in _rows(folder / "cloud_vm_summary.csv") if (r["arch"], r["model"]) == ("x86_64", _VM_MODEL)]
    for preset, cores in _VM_CORES.items():
        own = [row for row in rows if row["vcpus"] == row["threads"] == cores]
        figures = {
            "decode_gb_s": [float(row["eff_gb_s_p50"]) for row in own if row["phase"] == "decode"],
            "prefill_rate": [float(r["tok_s_p50"]) * _VM_MODEL_BILLIONS for r in own if r["phase"] == "prefill"],
        }
        yield preset, figures


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as lines:
        return list(csv.DictReader(lines))
