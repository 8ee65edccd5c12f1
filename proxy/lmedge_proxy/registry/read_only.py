"""Opens the SQLite file for reading alone, even in a folder that is read-only or on a disk that is full.

SQLite reads a file in WAL mode through an index, the -shm file, which it has to make unless another process has.
Where it cannot, no other process has the registry open, so it is read without locks and with the index in memory.
"""

import contextlib
import sqlite3
import sys
from pathlib import Path

from lmedge_proxy.registry.database import connect, examine
from lmedge_proxy.registry.faults import RegistryError, primary_code
from lmedge_proxy.registry.migrations import migration_from

_CANNOT_WRITE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)
_WITHOUT_LOCKS = "vfs=win32-none" if sys.platform == "win32" else "vfs=unix-none"


class ReadOnlyDatabase:
    def __init__(self, path: Path, patience_s: float, check_pages: bool) -> None:
        self._path, self._patience_s, self._check_pages = path, patience_s, check_pages
        self._log = Path(f"{path.resolve()}-wal")
        self._opened_as: list[tuple[int, int]] | None = None  # only without locks
        try:
            # A read-only connection leaves behind the log and the index that it makes, and a writable one removes
            # them. But that one would also copy a log that is already there into the file.
            self._open("mode=ro" if self._log.exists() else "mode=rw")
        except sqlite3.Error as error:
            if primary_code(error) not in _CANNOT_WRITE:
                raise
            self._opened_as = self._stamps()
            # `immutable` takes no notice of the log, so it will do only while that is empty.
            self._open(f"mode=ro&{_WITHOUT_LOCKS if _stamp(self._log) else 'immutable=1'}")

    def close(self) -> None:
        changed = self._opened_as is not None and self._opened_as != self._stamps()
        self.abandon()
        if changed:
            raise RegistryError(f"The registry at {self._path} changed while it was being read. Try again.")

    def abandon(self) -> None:
        self.connection.close()

    def _open(self, options: str) -> None:
        with contextlib.ExitStack() as opened:
            self.connection = db = opened.enter_context(connect(self._path, options, self._patience_s))
            if self._opened_as is not None:
                # In this mode SQLite keeps the log's index in memory.
                db.execute("PRAGMA locking_mode = EXCLUSIVE")
            version = examine(db, self._path, self._check_pages)
            db.execute("PRAGMA temp_store = MEMORY")
            # An older file is not migrated. Empty tables in memory stand for those that it lacks.
            for statement in migration_from(version):
                if statement.startswith("CREATE TABLE"):
                    db.execute(statement.replace("CREATE", "CREATE TEMP", 1))
            db.execute("PRAGMA query_only = ON")
            opened.pop_all()

    def _stamps(self) -> list[tuple[int, int]]:
        return [stamp for path in (self._path, self._log) if (stamp := _stamp(path))]


def _stamp(path: Path) -> tuple[int, int] | None:
    """None for a file that is missing or empty."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return (status.st_size, status.st_mtime_ns) if status.st_size else None
