"""Keeps a server's registry open while its file is damaged, mended, moved away or replaced."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lmedge_proxy.registry.faults import Locked, RegistryError, Unusable, damaged, reporting_faults
from lmedge_proxy.registry.store import FILE_NAME, TraceStore, new_writer

_HEADER = b"SQLite format 3\0"
# Checking every page of a larger file would keep traces waiting for more than a second on a small board.
_CHECKED_BYTES = 32 * 2**20


class _Stamp(NamedTuple):
    inode: int
    size_bytes: int
    modified_ns: int


class Keeper:
    """Every call blocks, and one thread at a time may use it."""

    def __init__(self, data_dir: Path, shared: bool = False) -> None:
        self._path = data_dir / FILE_NAME
        self._writer = new_writer(shared)
        self._store: TraceStore | None = None
        self._left_as: _Stamp | None = None
        self._checked = False
        self._verdict: str | None = None  # why the file, as it was left, is unusable

    @contextlib.contextmanager
    def store(self, patience_s: float) -> Iterator[TraceStore]:
        # SQLite trusts its cache and its open file, and would go on writing to one that was overwritten or moved.
        if (stamp := self._stamp()) != self._left_as:
            self._abandon()
            self._checked = False
        elif self._verdict:
            raise Unusable(self._verdict)
        try:
            self._store = self._store or self._open(stamp, patience_s)
            self._store.wait_for_locks(patience_s)
            yield self._store
        except Locked:
            raise
        except RegistryError as error:
            if isinstance(error, Unusable):
                self._verdict = str(error)
            # A file that was opened while it could only be read stays so until it is opened again.
            self._abandon()
            raise
        finally:
            # Without a store nothing was written, and a change meanwhile is another's.
            self._left_as = self._stamp() if self._store else stamp

    def close(self) -> None:
        if self._store and self._stamp() == self._left_as:
            self._store.close()
        self._abandon()

    def _open(self, stamp: _Stamp | None, patience_s: float) -> TraceStore:
        check = False
        if stamp and not self._checked:
            # The log may hold a good copy of the first page. Closing a file drops its locks, but none is held now.
            with reporting_faults(self._path), self._path.open("rb") as file:
                if file.read(len(_HEADER)) not in (b"", _HEADER):
                    raise damaged(self._path, "file is not a database")
            check = stamp.size_bytes <= _CHECKED_BYTES or self._verdict is not None
        self._verdict = None
        store = TraceStore(self._path.parent, writer=self._writer, patience_s=patience_s, check_pages=check)
        self._checked = True
        return store

    def _abandon(self) -> None:
        if self._store:
            self._store.abandon()
        self._store = None

    def _stamp(self) -> _Stamp | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return _Stamp(found.st_ino, found.st_size, found.st_mtime_ns)
