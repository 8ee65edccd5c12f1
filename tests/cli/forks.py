"""Starts `fork_server.py`, and has it run commands."""

import asyncio
import json
import os
import select
import signal
import socket
import subprocess
import sys
from pathlib import Path


class Forks:
    def __init__(self, folder):
        self._address, self._process = str(folder / "socket"), None
        self._environment = dict(os.environ)

    def can_run(self, stdin):
        """Python reads its own variables only as it starts, and macOS's libraries are not safe to fork."""
        unchanged = _pythons_own(os.environ) == _pythons_own(self._environment)
        return sys.platform == "linux" and unchanged and len(stdin) <= select.PIPE_BUF

    async def run(self, arguments, stdin):
        """The command's exit status, and all that it wrote."""
        self._process = self._process or self._start()
        (their_input, our_input), (our_output, their_output) = os.pipe(), os.pipe()
        os.write(our_input, stdin)
        asked = {
            "arguments": list(map(os.fsdecode, arguments)),
            "folder": str(Path.cwd()),
            "environment": {**os.environ},
        }
        loop, output = asyncio.get_running_loop(), asyncio.StreamReader()
        await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(output), os.fdopen(our_output, "rb"))
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(self._address)
            socket.send_fds(connection, [b"."], [their_input, their_output])
            for pipe in (their_input, our_input, their_output):
                os.close(pipe)
            connection.setblocking(False)
            await loop.sock_sendall(connection, json.dumps(asked).encode() + b"\n")
            written, status = await output.read(), await loop.sock_recv(connection, 8)
        assert status, f"The command was killed. It wrote: {written}"
        return int(status), written

    def close(self):
        if self._process:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.communicate()

    def _start(self):
        with socket.create_server(self._address, family=socket.AF_UNIX) as listener:
            command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py"), str(listener.fileno())]
            # Python sets its streams up for the kind of file that they are at its start, and each command has pipes.
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            return subprocess.Popen(
                command, env=self._environment, pass_fds=[listener.fileno()], start_new_session=True, **pipes
            )


def _pythons_own(environment):
    return {name: value for name, value in environment.items() if name.startswith(("PYTHON", "LC_", "LANG"))}
