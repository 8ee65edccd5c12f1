"""Programs that pip cannot install. A test that needs one skips without it, except in CI, where it fails."""

import os
import shutil

import pytest


def program(*names):
    """The path of the first of these that is installed."""
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    if os.environ.get("REQUIRE_PROGRAMS"):
        pytest.fail(f"{names[0]} is not installed")
    pytest.skip(f"needs {names[0]}")
