"""A server's standard output and error, which drop lines rather than make it wait or fail.

A pipe or a terminal takes no more once nobody reads it, so a thread writes to those. Making the descriptor
non-blocking instead would change it for every other process that shares it.
"""

import atexit
import contextlib
import io
import logging
import os
import select
import stat
import sys
import threading
import time
from collections import deque
from typing import TextIO

logger = logging.getLogger(__name__)

_MOST_WAITING_BYTES = 2**20
# Up to this size a write to a pipe is never mixed with another worker's.
_WRITE_BYTES: int = getattr(select, "PIPE_BUF", 512)
# The thread rests between rounds, so that a busy server does not wake it for every line.
_REST_S = 0.02
_EXIT_PATIENCE_S = 1.0


def protect_output() -> None:
    # A standard descriptor that is closed would go to the next socket, and a library's message to that client.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdout, sys.stderr = LossyOutput(sys.stdout, "standard output"), LossyOutput(sys.stderr, "standard error")


def dropped_lines() -> int:
    return sum(stream.dropped for stream in (sys.stdout, sys.stderr) if isinstance(stream, LossyOutput))


class LossyOutput(io.TextIOBase):
    encoding = "utf-8"

    def __init__(self, stream: TextIO | None, name: str) -> None:
        """`stream` is None if the process was started with it closed."""
        self._stream, self._name = stream, name
        self.encoding = stream.encoding if stream else self.encoding
        self.dropped = self._reported = 0
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._writes = 0
        # Re-entrant, since a warning from a finalizer can be logged at any point.
        self._changed = threading.Condition(threading.RLock())
        self._may_block = stream is not None and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
        if self._may_block:
            threading.Thread(target=self._write_what_waits, name=name, daemon=True).start()
            atexit.register(self.finish)

    def fileno(self) -> int:
        return self._stream.fileno() if self._stream else super().fileno()

    def isatty(self) -> bool:
        return bool(self._stream and self._stream.isatty())

    def write(self, text: str) -> int:
        data = text.encode(self.encoding, "backslashreplace")
        if not self._may_block:
            if data and self._put(data):
                self._report()
            return len(text)
        if sys.is_finalizing():
            # The interpreter has stopped the thread, which may have been holding the lock.
            return len(text)
        with self._changed:
            if self._waiting_bytes >= _MOST_WAITING_BYTES:
                self.dropped += data.count(b"\n")
            elif data:
                self._waiting.append(data)
                self._waiting_bytes += len(data)
                self._changed.notify_all()
        return len(text)

    def finish(self) -> None:
        """Waits for the last lines for as long as they are being read."""
        with self._changed:
            while self._waiting_bytes:
                writes = self._writes
                if not self._changed.wait(_EXIT_PATIENCE_S) and self._writes == writes:
                    return

    def _write_what_waits(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                data = self._waiting.popleft()
                while self._waiting and len(data) + len(self._waiting[0]) <= _WRITE_BYTES:
                    data += self._waiting.popleft()
            if self._put(data) and not self._waiting:
                self._report()
            with self._changed:
                self._waiting_bytes -= len(data)
                self._writes += 1
                self._changed.notify_all()
            if not self._waiting:
                time.sleep(_REST_S)

    def _put(self, data: bytes) -> bool:
        """Returns whether all of it was written."""
        if self._stream:
            # Not through the stream's buffer, whose lock the interpreter needs in order to exit.
            file = getattr(self._stream.buffer, "raw", self._stream.buffer)
            with contextlib.suppress(OSError, ValueError):
                while data:
                    if (written := file.write(data)) is None:
                        # Another process has made the descriptor non-blocking, and it is full.
                        time.sleep(_REST_S)
                    data = data[written or 0 :]
        if data:
            with self._changed:
                self.dropped += data.count(b"\n")
        return not data

    def _report(self) -> None:
        if count := self.dropped - self._reported:
            self._reported += count
            logger.warning("Lines dropped because %s could not be written to: %d", self._name, count)
