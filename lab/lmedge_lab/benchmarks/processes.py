"""Runs a program, and reads what it uses together with its children."""

import asyncio
import contextlib
import itertools
import os
import signal
import socket
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import aiohttp

from lmedge_lab.benchmarks.chaos.vitals import vitals
from lmedge_lab.benchmarks.deployment import BenchmarkError

_START_S = 120.0


class Usage(NamedTuple):
    cpu_s: float
    rss_mb: float


def usage(pid: int) -> Usage:
    """Children that have ended count too, through the parent that waited for them."""
    stats: dict[int, list[str]] = {}
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            stats[int(path.name)] = (path / "stat").read_text().rpartition(")")[2].split()
    rss_mb, family = vitals(pid).rss_mb, [pid]
    for member in family:
        family += [child for child, stat in stats.items() if int(stat[1]) == member]
    ticks = sum(int(count) for member in family for count in stats[member][11:15])
    rss_mb += sum(int(stats[child][21]) for child in family[1:]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    return Usage(ticks / os.sysconf("SC_CLK_TCK"), rss_mb)


def allow_open_files(count: int) -> None:
    """For this process and those it starts."""
    import resource  # Windows lacks it, and the other benchmarks are imported with this one.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        raise BenchmarkError(f"this needs {count} open files, and `ulimit -Hn` allows {hard}")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


# The system hands out ports from 32768 up, and could give one away before its program listens. So these lie below
# that, and each process has a block of its own.
_BLOCK = 100
_FIRST_PORT = 20_000 + os.getpid() % 120 * _BLOCK
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + _BLOCK))


def free_port() -> int:
    for port in itertools.islice(_PORTS, _BLOCK):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise BenchmarkError("no port is free on loopback")


@contextlib.asynccontextmanager
async def running(
    command: Sequence[str], log: Path, variables: Mapping[str, str] | None = None, piped: bool = False
) -> AsyncIterator[asyncio.subprocess.Process]:
    """It inherits few variables, since the user's keys, proxies and databases are no part of the benchmark."""
    inherited = {name: os.environ[name] for name in ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH") if name in os.environ}
    with log.open("ab") as output:
        process = await asyncio.create_subprocess_exec(
            *command,
            cwd=log.parent,
            env={**inherited, "HOME": str(log.parent), **(variables or {})},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE if piped else output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


async def until_ready(name: str, process: asyncio.subprocess.Process, url: str, log: Path) -> None:
    """Any reply from the URL will do, except the 503 of a server that is still loading."""
    end = time.monotonic() + _START_S
    async with aiohttp.ClientSession() as session:
        while process.returncode is None and time.monotonic() < end:
            with contextlib.suppress(aiohttp.ClientConnectionError):
                async with session.get(url) as reply:
                    if reply.status != 503:
                        return
            await asyncio.sleep(0.02)
    raise failure(name, log)


def failure(name: str, log: Path) -> BenchmarkError:
    return BenchmarkError(f"{name} failed: {log.read_text(errors='replace')[-2_000:]}")
