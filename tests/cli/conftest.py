import asyncio
import os
import re
import signal
import sys
from dataclasses import dataclass
from functools import partial
from subprocess import PIPE, STDOUT

import pytest


@dataclass
class Server:
    process: asyncio.subprocess.Process
    banner: str
    url: str


class Command:
    """Runs `lmedge` as a user does: in a process of its own, outside the checkout."""

    def __init__(self, executable, stack, folder, forks=None):
        self._executable, self._stack, self._folder, self._forks = executable, stack, folder, forks

    async def run(self, *arguments, stdin=b""):
        if self._forks and self._forks.can_run(stdin):
            status, output = await self._forks.run(arguments, stdin)
            return status, output.decode()
        process = await asyncio.create_subprocess_exec(
            *self._executable, *arguments, stdin=PIPE, stdout=PIPE, stderr=STDOUT
        )
        output, _ = await process.communicate(stdin)
        return process.returncode, output.decode()

    async def run_at_terminal(self, *arguments, typed):
        keyboard, terminal = os.openpty()
        try:
            os.write(keyboard, typed)
            process = await asyncio.create_subprocess_exec(
                *self._executable, *arguments, stdin=terminal, stdout=PIPE, stderr=STDOUT
            )
            output, _ = await process.communicate()
        finally:
            os.close(keyboard)
            os.close(terminal)
        return process.returncode, output.decode()

    async def spawn(self, *arguments):
        # A shell has a background job ignore Ctrl-C, and the command would inherit that from the tests.
        heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        process = await asyncio.create_subprocess_exec(
            *self._executable, *arguments, stdout=PIPE, stderr=STDOUT, preexec_fn=heed_ctrl_c
        )
        self._stack.push_async_callback(self._end, process)
        return process

    async def start(self, *arguments):
        with (self._folder / "server.log").open("ab") as log:
            process = await asyncio.create_subprocess_exec(
                *self._executable, *arguments, "--port", "0", stdout=PIPE, stderr=log
            )
        self._stack.push_async_callback(self._end, process)
        banner = ""
        while not (found := re.search(r"Base URL: (\S+)/v1\n", banner)):
            line = await process.stdout.readline()
            assert line, banner + (self._folder / "server.log").read_text()
            banner += line.decode()
        return Server(process, banner, found[1])

    async def _end(self, process):
        if process.returncode is None:
            process.kill()
        await process.communicate()


@pytest.fixture
def lmedge(request, stack, tmp_path, monkeypatch, forks):
    monkeypatch.setenv("LMEDGE_DATA_DIR", str(tmp_path / "data"))
    if named := request.config.getoption("--lmedge"):
        return Command([named], stack, tmp_path)
    return Command([sys.executable, "-m", "lmedge"], stack, tmp_path, forks)
