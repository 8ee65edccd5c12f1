"""The memory and the time that `lmedge batch` needs for a very large file, against a stand-in node. Linux only."""

import asyncio
import contextlib
import json
import re
import sqlite3
import sys
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from lmedge_config.schema import NodeSettings, Settings
from lmedge_lab.benchmarks.deployment import serving
from lmedge_lab.benchmarks.processes import failure, running
from lmedge_lab.devices import INSTANT
from lmedge_lab.standin import StandIn

_TAG, _LEFT = "llama3.2:3b", 200


async def measure_large_batch(lines: int) -> AsyncIterator[tuple[str, dict[str, float]]]:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="lmedge-benchmark-")))
        node = await stack.enter_async_context(StandIn(INSTANT, [_TAG]))
        settings = Settings((NodeSettings(node.url, "a"),), port=0, data_dir=str(folder / "data"))
        url, output = (await stack.enter_async_context(serving(settings, folder))).url, folder / "out.jsonl"
        with (folder / "in.jsonl").open("w") as file:
            for number in range(lines):
                body = {"model": _TAG, "messages": [{"role": "user", "content": f"Is {number} a prime number?"}]}
                print(
                    json.dumps({"custom_id": f"line-{number}", "url": "/v1/chat/completions", "body": body}), file=file
                )
        command = sys.executable, "-m", "lmedge", "batch", "in.jsonl", "--output", output.name, "--url", url

        def has_grown() -> bool:
            return output.exists() and output.stat().st_size > 0

        yield "checking, up to the first answer", await _run(command, folder, has_grown)
        _end_all_but_a_few(folder / "out.jsonl.progress", output.read_bytes().splitlines(keepends=True)[0])
        yield (
            "writing all that had ended",
            await _run(command, folder, lambda: len(node.requests) > _LEFT, node.requests.clear),
        )
        yield (
            "going on, up to the first request",
            await _run(command, folder, lambda: bool(node.requests), node.requests.clear),
        )


async def _run(
    command: tuple[str, ...], folder: Path, is_enough: Callable[[], bool], reset: Callable[[], None] = lambda: None
) -> dict[str, float]:
    """The command is killed once it has done enough."""
    await asyncio.sleep(1)
    reset()
    began = time.monotonic()
    async with running(command, log := folder / "batch.log") as process:
        while not is_enough():
            if process.returncode is not None:
                raise failure("lmedge batch", log)
            await asyncio.sleep(0.02)
        [peak_kb] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        return {"s": time.monotonic() - began, "peak MB": int(peak_kb) * 1024 / 1e6}


def _end_all_but_a_few(journal: Path, record: bytes) -> None:
    """Gives the lines a copy of a real result, since to generate a million would take an hour."""
    with contextlib.closing(sqlite3.connect(journal)) as db, db:
        db.execute(
            "INSERT OR IGNORE INTO results (number, tag, node, prompt_tokens, response_tokens, record)"
            " SELECT number, ?, 'a', 1, 1, ? FROM requests WHERE number <= (SELECT max(number) FROM requests) - ?"
            " AND number > (SELECT max(number) FROM results)",
            [_TAG, record, 10 * _LEFT],
        )
