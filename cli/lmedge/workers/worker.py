"""One of the processes that the supervisor starts.

It takes its orders from the supervisor, so that a signal to the whole process group counts once.
"""

import asyncio
import contextlib
import copy
import os
import shutil
import signal
import socket
import sys
from multiprocessing.connection import Connection

from lmedge.commands.serve import announce, handling, run_loop
from lmedge.failure import CommandError
from lmedge.server.background import in_background
from lmedge.server.reloading import follow_settings, keeping_fixed
from lmedge.server.runtime import economize
from lmedge.server.settings_source import Version
from lmedge.server.wiring import Serving, serving
from lmedge.workers.messages import Order, Post, Ready
from lmedge_config.schema import Settings
from lmedge_proxy.metrics.workers import WorkerMetrics


class _Worker:
    def __init__(self, line: Connection) -> None:
        self._line = line
        self._post: Post = line.recv()
        self._stopping, self._reloading = asyncio.Event(), asyncio.Event()
        self._server: Serving | None = None
        self._orphaned = False

    def run(self) -> None:
        try:
            run_loop(self._serve(), self._post.source.first.log_format)
        except CommandError as error:
            self._tell(error)
            sys.exit(1)
        finally:
            if self._orphaned:
                shutil.rmtree(self._post.metrics_dir, ignore_errors=True)

    async def _serve(self) -> None:
        post = self._post
        listener = socket.socket(fileno=post.listener_fd)
        listener.set_inheritable(False)
        metrics = WorkerMetrics(post.metrics_dir, post.number)
        asyncio.get_running_loop().add_reader(self._line.fileno(), self._obey)
        with handling({signal.SIGTERM: self._stopping.set}):
            async with (
                serving(post.source.first, listener=listener, metrics=metrics, leads=post.number == 0) as server,
                in_background(metrics.run()),
                in_background(follow_settings(post.source, server.proxy, self._reloading, self._reloaded)),
            ):
                self._server = server
                self._tell(Ready())
                await self._stopping.wait()

    def _obey(self) -> None:
        try:
            order = self._line.recv()
        except (EOFError, OSError):
            asyncio.get_running_loop().remove_reader(self._line.fileno())
            self._orphaned, order = True, Order.STOP
        if order is Order.RELOAD:
            self._reloading.set()
        elif order is not Order.ANNOUNCE:
            self._stopping.set()
        if self._server and order is Order.ANNOUNCE:
            announce(self._server)
        elif self._server and order is Order.HURRY:
            self._server.http.hurried = True

    def _reloaded(self, settings: Settings, version: Version) -> None:
        """A worker that starts later begins with these, whatever has become of the file by then."""
        source = copy.copy(self._post.source)
        source.first, source.first_version = keeping_fixed(source.first, settings), version
        self._tell(source)

    def _tell(self, message: object) -> None:
        with contextlib.suppress(OSError):
            self._line.send(message)


if __name__ == "__main__":
    economize()
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGINT, signal.SIGHUP))
    line_fd = int(sys.argv[1])
    # A training process that held it open would hide this one's death.
    os.set_inheritable(line_fd, False)
    _Worker(Connection(line_fd)).run()
