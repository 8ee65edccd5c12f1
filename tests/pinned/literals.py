"""Compares what the code gives with a file of literal values, which later releases must keep.

After adding to what users see, run the test with REPIN=1, and check that `git diff` shows only added lines.
"""

import os
from pathlib import Path


def pinned(name, lines):
    path = Path(__file__).parent / name
    if os.environ.get("REPIN"):
        path.write_text("".join(f"{line}\n" for line in lines))
    return path.read_text().splitlines()
