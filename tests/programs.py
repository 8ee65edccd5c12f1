"""Programs that pip cannot install. A test that needs one skips without it, except in CI, where it fails."""

import os
import shutil

import pytest


def program(*names):
    """The path of the first of these that is installed."""
    return next(filter(None, map(shutil.which, names)), None) or lacking(names[0])


def lacking(name):
    if os.environ.get("REQUIRE_PROGRAMS"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"needs {name}")
