"""Opens and closes the SQLite file, without ever writing to one that is damaged or not ours.

The last connection to close copies the write-ahead log into the file. A read-only one cannot, so one is
opened first, to examine the file, and is closed last whenever the file is in doubt.
"""

import contextlib
import sqlite3
from pathlib import Path

from lmedge_proxy.registry.faults import Unusable, damaged
from lmedge_proxy.registry.migrations import VERSION, migration_from

_APPLICATION_ID = int.from_bytes(b"LMEd")
_SMALLEST_BYTES = 512


class Database:
    def __init__(self, path: Path, patience_s: float, check_pages: bool) -> None:
        """`patience_s` is how long to wait for another process's lock."""
        self._path = path
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.ExitStack() as opened:
            if path.exists():
                self._reader = opened.enter_context(connect(path, "mode=ro", patience_s))
                examine(self._reader, path, check_pages)
                self.connection = opened.enter_context(connect(path, "mode=rwc", patience_s))
            else:
                self.connection = opened.enter_context(connect(path, "mode=rwc", patience_s))
                self._reader = opened.enter_context(connect(path, "mode=ro", patience_s))
            self._migrate()
            self.connection.execute("PRAGMA synchronous = NORMAL")
            # In WAL mode, a connection that has read once counts as open until it is closed.
            _version(self._reader, path)
            opened.pop_all()

    def close(self) -> None:
        self._reader.close()
        self.connection.close()

    def abandon(self) -> None:
        """Closes without writing to the file."""
        self.connection.close()
        self._reader.close()

    def _migrate(self) -> None:
        db = self.connection
        if _version(db, self._path) == VERSION:
            return
        db.execute("PRAGMA journal_mode = WAL")
        with db:
            db.execute("BEGIN IMMEDIATE")
            # Read again under the lock: another process may have got here first.
            for statement in migration_from(_version(db, self._path)):
                db.execute(statement)
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")


def connect(path: Path, options: str, patience_s: float) -> contextlib.closing[sqlite3.Connection]:
    uri = f"{path.absolute().as_uri()}?{options}"
    opened = sqlite3.connect(uri, timeout=patience_s, isolation_level=None, check_same_thread=False, uri=True)
    return contextlib.closing(opened)


def examine(reader: sqlite3.Connection, path: Path, check_pages: bool) -> int:
    """Returns the file's version, and raises if it cannot be used."""
    # SQLite would take the shortest of these for an empty database.
    if 0 < path.stat().st_size < _SMALLEST_BYTES:
        raise damaged(path, "file is not a database")
    version = _version(reader, path)
    if check_pages and reader.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
        raise damaged(path, "it fails SQLite's quick_check")
    return version


def _version(db: sqlite3.Connection, path: Path) -> int:
    [(application, version, tables)] = db.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    )
    if application != _APPLICATION_ID and (tables or version):
        raise Unusable(f"{path} is not an LMEdge registry. Move it away, or choose another --data-dir.")
    if version > VERSION:
        raise Unusable(
            f"{path} has format {version}, from a newer LMEdge; this one reads up to {VERSION}. "
            "Upgrade, move it away, or choose another --data-dir."
        )
    return int(version)
