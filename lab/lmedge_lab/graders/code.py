"""Grades Python code by running its tests. The limits stop accidents; this is not a sandbox."""

import ast
import asyncio
import contextlib
import json
import os
import re
import secrets
import signal
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from subprocess import DEVNULL

from lmedge_lab.graders.key import AnswerKey

CAN_RUN_CODE = os.name == "posix"
TIME_LIMIT_S = 10.0

_FENCED = re.compile(r"^[ \t]*```[^\n`]*\n(.*?)(?:```|\Z)", re.DOTALL | re.MULTILINE)
_CODE_START = re.compile(r"^(?:def|class|import|from) \w", re.MULTILINE)
# Prose is found by parsing the code again without each last line.
_MOST_UNFENCED_LINES = 500
_CHILD = Path(__file__).with_name("code_child.py")


async def grade_code(reply: str, key: AnswerKey, time_limit_s: float = TIME_LIMIT_S) -> bool:
    if not (solution := _solution(reply, key)):
        return False
    call = f"check({key.entry_point})" if key.entry_point and "def check(" in key.right[0] else ""
    return await _runs_to_the_end([*solution, key.right[0], call], time_limit_s)


def _solution(reply: str, key: AnswerKey) -> list[str]:
    fenced = _FENCED.findall(reply)
    blocks = fenced or [reply if _parse(textwrap.dedent(reply)) else _without_prose(reply)]
    modules = [module for block in blocks if (module := _parse(textwrap.dedent(block)))]
    defining = [module for module in modules if _defined(module)]
    if defining and (not key.entry_point or any(key.entry_point in _defined(module) for module in defining)):
        # The stub brings imports and other functions that a reply often leaves out.
        stub = key.stub if _parse(key.stub) else ""
        return [stub, *map(_without_examples, defining)]
    if key.stub:
        body = fenced[0] if fenced else reply
        # A bare body may come indented, with only its first line trimmed, or flush left.
        continued = [body] if body[:1].isspace() else [f"    {body}", textwrap.indent(body, "    ")]
        return [program for text in continued if _compiles(program := f"{key.stub.rstrip()}\n{text}")][:1]
    return [ast.unparse(module) for module in modules[:1]]


def _without_prose(reply: str) -> str:
    start = _CODE_START.search(reply)
    lines = reply[start.start() :].splitlines()[:_MOST_UNFENCED_LINES] if start else []
    while lines and not _parse("\n".join(lines)):
        lines.pop()
    return "\n".join(lines)


def _without_examples(module: ast.Module) -> str:
    """A model's own assertions may be wrong where its function is right."""
    return "\n".join(ast.unparse(statement) for statement in module.body if not isinstance(statement, ast.Assert))


def _defined(module: ast.Module) -> set[str]:
    return {node.name for node in module.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}


def _parse(source: str) -> ast.Module | None:
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(source) if _compiles(source) else None


def _compiles(source: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source, "<answer>", "exec", dont_inherit=True)
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        return False
    return True


async def _runs_to_the_end(sources: list[str], time_limit_s: float) -> bool:
    """The exit status proves nothing, since the code may exit by itself: the child must write a token last."""
    token = secrets.token_hex(16)
    with (
        tempfile.TemporaryDirectory(prefix="lmedge-code-", ignore_cleanup_errors=True) as scratch,
        tempfile.TemporaryFile() as job,
        tempfile.TemporaryFile() as verdict,
    ):
        job.write(json.dumps({"sources": sources, "token": token, "time_limit_s": time_limit_s}).encode())
        job.seek(0)
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-I", "-B", _CHILD),
            stdin=job,
            stdout=verdict,
            stderr=DEVNULL,
            cwd=scratch,
            env={},
            start_new_session=True,
        )
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(child.wait(), time_limit_s)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
            await child.wait()
        verdict.seek(0)
        return verdict.read(len(token)) == token.encode()
