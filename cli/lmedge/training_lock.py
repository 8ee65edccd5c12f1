"""The lock that lets one process at a time change the trained models."""

import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

_LOCK_WAIT_S = 900


@contextlib.contextmanager
def training_lock(folder: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Waits for any other training to end. SQLite's lock works on every system, and dies with its process."""
    folder.mkdir(exist_ok=True)
    # The wait is made of short tries, because Ctrl-C cannot interrupt SQLite.
    with contextlib.closing(sqlite3.connect(folder / "training.lock", timeout=1)) as lock:
        for waited_s in range(1, _LOCK_WAIT_S + 1):
            try:
                lock.execute("BEGIN EXCLUSIVE")
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or waited_s == _LOCK_WAIT_S:
                    raise
            if waited_s == 1:
                on_wait()
        yield
