"""Debian 12 and Raspberry Pi OS have Python 3.11.2, which the tests seldom run on."""

import ast
from pathlib import Path


def test_nothing_is_raised_from_an_except_star_block():
    """Before 3.11.4 it would be wrapped in a group, and the user would get a traceback in place of the message."""
    root = Path(__file__).parents[1]
    sources = [path for package in root.glob("*/lmedge*/__init__.py") for path in package.parent.rglob("*.py")]
    raising = [
        f"{path.relative_to(root)}:{inner.lineno}"
        for path in sources
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.TryStar)
        for handler in node.handlers
        for inner in ast.walk(handler)
        if isinstance(inner, ast.Raise) and inner.exc
    ]
    assert sources
    assert raising == []
