"""Holds the port, and keeps the workers running. It serves no request, and imports nothing of the proxy's weight."""

import contextlib
import logging
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

from lmedge.failure import CommandError
from lmedge.server.listening import listen
from lmedge.server.logs import start_logging
from lmedge.server.settings_source import SettingsSource
from lmedge.workers.messages import Order, Post, Ready

logger = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 30.0
# A worker that has lasted this long is not in a loop of failures.
_STEADY_S = 60.0
# After the drain, for the last errors and traces. A worker that takes longer is stuck.
_EXIT_S = 15.0


@dataclass
class _Worker:
    number: int
    process: subprocess.Popen[bytes]
    line: Connection
    began: float
    ready: bool = False
    error: CommandError | None = None


def supervise(source: SettingsSource) -> None:
    if sys.platform == "win32":
        raise CommandError("--workers is not available on Windows. Run replicas on ports of their own.")
    start_logging(source.first.log_format)
    with (
        _signals() as signals,
        listen(source.first.host, source.first.port) as listener,
        tempfile.TemporaryDirectory(prefix="lmedge-workers-", ignore_cleanup_errors=True) as folder,
    ):
        _Supervisor(source, listener, Path(folder)).run(signals)


@contextlib.contextmanager
def _signals() -> Iterator[socket.socket]:
    """Each signal's number arrives as a byte."""
    received, sent = socket.socketpair()
    with received, sent:
        sent.setblocking(False)
        before = signal.set_wakeup_fd(sent.fileno())
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: None)
        try:
            yield received
        finally:
            signal.set_wakeup_fd(before)


class _Supervisor:
    def __init__(self, source: SettingsSource, listener: socket.socket, metrics_dir: Path) -> None:
        self._source, self._listener, self._metrics_dir = source, listener, metrics_dir
        self._count = source.first.workers
        self._workers: dict[int, _Worker] = {}
        self._starts_at = dict.fromkeys(range(self._count), 0.0)
        self._pauses_s: dict[int, float] = {}
        self._announced = self._stopping = False
        self._kills_at: float | None = None
        self._failure: CommandError | None = None

    def run(self, signals: socket.socket) -> None:
        while self._workers or self._starts_at:
            times = [*self._starts_at.values(), *([self._kills_at] if self._kills_at else [])]
            timeout_s = max(min(times) - time.monotonic(), 0) if times else None
            readable = wait([signals, *(worker.line for worker in self._workers.values())], timeout_s)
            for number in signals.recv(64) if signals in readable else b"":
                if number == signal.SIGHUP:
                    self._tell_all(Order.RELOAD)
                else:
                    if not self._stopping:
                        logger.info("Finishing any requests under way. Press Ctrl-C again to end them now.")
                    self._stop(hurry=self._stopping)
            for worker in [worker for worker in self._workers.values() if worker.line in readable]:
                self._hear(worker)
            self._do_what_is_due()
        if self._failure:
            raise self._failure

    def _do_what_is_due(self) -> None:
        for number in range(self._count):
            if number in self._starts_at and self._starts_at[number] <= time.monotonic():
                del self._starts_at[number]
                try:
                    self._start(number)
                except OSError as error:
                    self._lost(number, CommandError(f"Worker {number} could not be started: {error}."), 0)
        if self._kills_at and self._kills_at <= time.monotonic():
            self._kills_at = None
            for worker in self._workers.values():
                logger.error("Worker %d did not stop, and is killed", worker.number)
                worker.process.kill()

    def _start(self, number: int) -> None:
        ours, theirs = Pipe()
        with theirs:
            command = (sys.executable, "-P", "-m", "lmedge.workers.worker", str(theirs.fileno()))
            # The worker inherits the mask, so that no signal ends it before it has said what to do with them.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGHUP))
            try:
                fds = (theirs.fileno(), self._listener.fileno())
                process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=fds)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._workers[number] = worker = _Worker(number, process, ours, time.monotonic())
        _tell(worker, Post(number, self._listener.fileno(), self._metrics_dir, self._source))

    def _hear(self, worker: _Worker) -> None:
        try:
            message = worker.line.recv()
        except (EOFError, OSError):
            self._bury(worker)
            return
        if isinstance(message, SettingsSource):
            self._source = message
        elif isinstance(message, CommandError):
            worker.error = message
        elif isinstance(message, Ready):
            worker.ready = True
            if not self._announced and sum(each.ready for each in self._workers.values()) == self._count:
                self._announced = True
                _tell(worker, Order.ANNOUNCE)

    def _bury(self, worker: _Worker) -> None:
        del self._workers[worker.number]
        worker.line.close()
        try:
            code = worker.process.wait(_EXIT_S)
        except subprocess.TimeoutExpired:
            worker.process.kill()
            code = worker.process.wait()
        # Its counters stay, for its successor to add to.
        for gauges in self._metrics_dir.glob(f"gauge_live*_{worker.number}.db"):
            gauges.unlink(missing_ok=True)
        if not self._stopping:
            ending = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
            error = worker.error or CommandError(f"Worker {worker.number} {ending}.")
            self._lost(worker.number, error, time.monotonic() - worker.began)

    def _lost(self, number: int, error: CommandError, lasted_s: float) -> None:
        if not self._announced:
            self._failure = error
            self._stop(hurry=True)
            return
        doubled_s = 0 if lasted_s > _STEADY_S else 2 * self._pauses_s.get(number, 0)
        self._pauses_s[number] = pause_s = min(max(doubled_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        self._starts_at[number] = time.monotonic() + pause_s
        logger.error("%s Worker %d starts again in %g s.", error, number, pause_s)

    def _stop(self, hurry: bool) -> None:
        self._stopping = self._announced = True
        self._starts_at.clear()
        # Or new connections would wait in its backlog for a worker that never comes.
        self._listener.close()
        self._kills_at = time.monotonic() + (0 if hurry else self._source.first.timeouts.drain_s) + _EXIT_S
        self._tell_all(Order.HURRY if hurry else Order.STOP)

    def _tell_all(self, order: Order) -> None:
        for worker in self._workers.values():
            _tell(worker, order)


def _tell(worker: _Worker, message: Post | Order) -> None:
    # If it has died, the next read finds out.
    with contextlib.suppress(OSError):
        worker.line.send(message)
