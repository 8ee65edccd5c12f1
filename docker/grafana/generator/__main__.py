"""Writes the dashboards. Usage: python docker/grafana/generator [FOLDER]"""

import sys
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from nodes import nodes
from overview import overview

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parents[1] / "dashboards"
for built in (overview(), nodes()):
    text = JSONEncoder(sort_keys=True, indent=2).encode(built)
    (folder / f"{built.uid}.json").write_text(text + "\n", newline="\n")
