"""Programs that pip cannot install. A test that needs one skips without it, except in CI, where it fails."""

import os
import shutil

import pytest


def program(*names, in_ci=True):
    """The path of the first of these that is installed. `in_ci` is false for one that .ci/run cannot install."""
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    if in_ci and os.environ.get("REQUIRE_PROGRAMS"):
        pytest.fail(f"{names[0]} is not installed")
    pytest.skip(f"needs {names[0]}")
