"""What can be wrong with the registry's file, and what the operator can do about each."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path


class RegistryError(Exception):
    pass


class Locked(RegistryError):
    pass


class Unusable(RegistryError):
    """The file is damaged, foreign or newer. It must not be written to, and trying again will not help."""


def damaged(path: Path, reason: object) -> Unusable:
    return Unusable(
        f"The registry at {path} is damaged ({reason}), and is left as it is. "
        "Move it away, with its -wal and -shm files, and a new one is started."
    )


def primary_code(error: Exception) -> int:
    """The low byte of SQLite's extended code, or 0 for an error that is not SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextlib.contextmanager
def reporting_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        code = primary_code(error)
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise damaged(path, error) from error
        problem = f"The registry at {path} cannot be used: {error}."
        if code == sqlite3.SQLITE_BUSY:
            raise Locked(f"{problem} Another process holds it: let that finish, or end it.") from error
        raise RegistryError(f"{problem} Check that its folder can be written to, and has free space.") from error
