"""A small file of named records, which several processes and replicas may change at once.

Of two records with one name, the later wins. A record is never removed, only replaced by one that says it has ended.
So copies can be merged in any order, and all come to the same result.

The file has a `format`, and `records` by a key's name or a node's URL, each with the time when it was `changed`. A
key's record has its rights and its `sha256`, which is null once it is revoked. A node's has `drained`, its `name` and
the `tags` that it had. Only the file's owner can read it.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

FORMAT = 1
_LOCK_WAIT_S = 10
_TICK_S = 0.001


class RecordError(Exception):
    """The file cannot be read or written. The message names it, and says why."""


class Record(Struct, frozen=True, kw_only=True):
    changed: float  # in Unix seconds


AnyRecord = TypeVar("AnyRecord", bound=Record)


class _File(Struct):
    format: int
    records: msgspec.Raw = msgspec.Raw(b"{}")


def time_after(record: Record | None, now: float) -> float:
    """The time for a record that replaces this one, which may be from a machine whose clock is ahead."""
    return max(now, record.changed + _TICK_S) if record else now


def newer_in(others: Mapping[str, AnyRecord], known: Mapping[str, AnyRecord]) -> dict[str, AnyRecord]:
    return {name: each for name, each in others.items() if name not in known or _rank(each) > _rank(known[name])}


def _rank(record: Record) -> tuple[float, bytes]:
    """The content breaks a tie, so that every replica chooses the same record."""
    return record.changed, msgspec.json.encode(record)


class RecordFile(Generic[AnyRecord]):
    """Every call blocks. Only the file's owner can read it."""

    def __init__(self, path: Path, kind: type[AnyRecord]) -> None:
        self.path, self._kind = path, kind

    def stamp(self) -> tuple[int, int, int] | None:
        """Changes whenever the file does."""
        try:
            found = self.path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_ctime_ns

    def read(self) -> dict[str, AnyRecord]:
        try:
            saved = msgspec.json.decode(self.path.read_bytes(), type=_File)
            if saved.format > FORMAT:
                raise ValueError(f"it has format {saved.format}, from a newer LMEdge")
            records = msgspec.json.decode(saved.records, type=dict[str, msgspec.Raw])
            return {name: msgspec.json.decode(each, type=self._kind) for name, each in records.items()}
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except OSError as error:
            raise RecordError(f"{self.path} cannot be read: {error.strerror}.") from None
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise RecordError(f"{self.path} cannot be read: {error}. Restore it, or move it away.") from None

    def merge(self, records: Mapping[str, AnyRecord]) -> dict[str, AnyRecord]:
        """Writes those that are newer than the file's own, and returns all that it then holds."""
        if not newer_in(records, saved := self.read()):
            return saved
        from filelock import FileLock, Timeout

        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(lock := self.path.with_suffix(".lock"), timeout=_LOCK_WAIT_S):
                self._hand_to_folders_owner(lock)
                saved = self.read()
                saved |= newer_in(records, saved)
                self._replace(msgspec.json.format(msgspec.json.encode({"format": FORMAT, "records": saved})))
        except Timeout:
            raise RecordError(f"{self.path} cannot be written: another process keeps it locked.") from None
        except OSError as error:
            raise RecordError(f"{self.path} cannot be written: {error.strerror}.") from None
        return saved

    def _replace(self, data: bytes) -> None:
        descriptor, name = tempfile.mkstemp(dir=self.path.parent, prefix=self.path.name, suffix=".draft")
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            self._hand_to_folders_owner(draft)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _hand_to_folders_owner(self, path: Path) -> None:
        """A file that is written with `sudo` would otherwise be closed to the server, which runs as another user."""
        if sys.platform != "win32" and os.geteuid() == 0:
            with contextlib.suppress(OSError):
                folder = path.parent.stat()
                os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)
