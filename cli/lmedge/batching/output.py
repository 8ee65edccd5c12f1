"""Keeps a batch's output file in step with its journal. Every call blocks.

A result is saved in the journal, then appended here, and then noted as written, with the file's size and checksum up
to it. So whatever a crash leaves at the end of the file is the start of what the journal would write next. Anything
else there, or a checksum that differs, shows that the file is not ours.
"""

import contextlib
import os
import zlib
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from lmedge.batching.journal import Journal, Plan, file_faults
from lmedge.failure import CommandError

_CHUNK_BYTES = 2**20


class Mark(NamedTuple):
    """The end of a record in the file."""

    size_bytes: int = 0
    crc: int = 0
    number: int = -1


class Output:
    def __init__(self, path: Path, journal: Journal, keeps_order: bool) -> None:
        self.path, self._journal, self._keeps_order = path, journal, keeps_order
        self._mark = Mark()

    @property
    def size_bytes(self) -> int:
        with file_faults(self.path):
            return self.path.stat().st_size if self.path.exists() else 0

    def verify(self) -> None:
        """Raises unless all of the file is ours. It changes nothing."""
        size_bytes, plan = self.size_bytes, self._journal.plan
        if plan is None:
            if size_bytes:
                raise self._not_ours(f"and no earlier run has left {self._journal.path.name} beside it")
            return
        self._mark = self._last_mark(size_bytes)
        if plan.outdated and plan.outdated[0] == size_bytes and plan.outdated[1] == self._crc(size_bytes):
            return
        if self._crc(self._mark.size_bytes) != self._mark.crc or not self._is_torn_record(size_bytes):
            raise self._not_ours("and is not as this batch left it")

    def outdated(self, plan: Plan) -> Plan:
        """A plan that lets the verified file be cut back, even by a later run."""
        return replace(plan, outdated=(self.size_bytes, self._crc(self.size_bytes)))

    def reopen_failed(self, plan: Plan) -> None:
        """Takes the failed lines out. All records after the first of them return to the journal, to be written anew."""
        journal = self._journal
        [(first_end,)] = journal.rows("SELECT min(ends_at) FROM results INDEXED BY failures WHERE error IS NOT NULL")
        start = self._last_mark(first_end - 1).size_bytes if first_end else self._mark.size_bytes
        with journal.transaction() as db, file_faults(self.path), self.path.open("rb") as file:
            journal.put_plan(self.outdated(plan))
            file.seek(start)
            later = "SELECT number, ends_at FROM results WHERE ends_at > ? ORDER BY ends_at LIMIT 1000"
            while rows := journal.rows(later, start):
                for number, ends_at in rows:
                    record, start = file.read(ends_at - start), ends_at
                    db.execute("UPDATE results SET ends_at = NULL, record = ? WHERE number = ?", [record, number])
            db.execute("DELETE FROM results WHERE error IS NOT NULL")

    def take_up(self, plan: Plan, header: bytes) -> None:
        """Cuts the verified file back to its last whole record. Lines whose records it has lost will run again."""
        self._mark = self._last_mark(self.size_bytes)
        with file_faults(self.path), self.path.open("ab") as file:
            if file.tell() != self._mark.size_bytes:
                file.truncate(self._mark.size_bytes)
                os.fsync(file.fileno())
        with self._journal.transaction() as db:
            db.execute("DELETE FROM results WHERE ends_at > ?", [self._mark.size_bytes])
            if self._mark.number < 0:
                self._journal.put_header(header)
            self._journal.put_plan(replace(plan, outdated=None))
        self.write()

    def write(self) -> None:
        """Appends all the saved records that can be."""
        while records := self._next_records(self._mark):
            marks = [self._mark]
            for number, record in records:
                marks.append(Mark(marks[-1].size_bytes + len(record), zlib.crc32(record, marks[-1].crc), number))
            with file_faults(self.path), self.path.open("ab") as file:
                if file.tell() != self._mark.size_bytes:
                    raise CommandError(f"{self.path} was moved or changed during the run. Put it back, and run again.")
                file.write(b"".join(record for _, record in records))
                file.flush()
                os.fsync(file.fileno())
            with self._journal.transaction() as db:
                db.executemany("UPDATE results SET ends_at = ?, crc = ?, record = NULL WHERE number = ?", marks[1:])
            self._mark = marks[-1]

    def _next_records(self, after: Mark) -> list[tuple[int, bytes]]:
        """A chunk of them. In order, they stop before the first line that has not ended."""
        found, size_bytes = list[tuple[int, bytes]](), 0
        for (number,) in self._journal.rows(
            "SELECT number FROM results WHERE ends_at IS NULL ORDER BY number LIMIT 1000"
        ):
            if size_bytes >= _CHUNK_BYTES or (self._keeps_order and number != after.number + len(found) + 1):
                break
            [(record,)] = self._journal.rows("SELECT record FROM results WHERE number = ?", number)
            found.append((number, record))
            size_bytes += len(record)
        return found

    def _last_mark(self, within_bytes: int) -> Mark:
        query = "SELECT ends_at, crc, number FROM results WHERE ends_at <= ? ORDER BY ends_at DESC, number DESC LIMIT 1"
        return next(map(Mark._make, self._journal.rows(query, within_bytes)), Mark())

    def _is_torn_record(self, size_bytes: int) -> bool:
        """Whether all that follows the last whole record, if anything does, is the start of one of ours."""
        if size_bytes == self._mark.size_bytes:
            return True
        is_cut_short = bool(self._journal.rows("SELECT 1 FROM results WHERE ends_at > ? LIMIT 1", size_bytes))
        expected = b"".join(record for _, record in self._next_records(self._mark))
        if not is_cut_short and size_bytes - self._mark.size_bytes > len(expected):
            return False
        with file_faults(self.path), self.path.open("rb") as file:
            file.seek(self._mark.size_bytes)
            # After a power cut, a file can end in zeros where its last bytes were to be.
            tail = file.read().rstrip(b"\0")
        if is_cut_short:
            # That record is no longer in the journal. It is taken for ours if what precedes it is, and it has no end.
            return self._mark.size_bytes > 0 and not tail.endswith((b"}\n", b"\r\n"))
        return expected.startswith(tail)

    def _crc(self, size_bytes: int) -> int:
        crc = 0
        with file_faults(self.path), contextlib.ExitStack() as opened:
            file = opened.enter_context(self.path.open("rb")) if size_bytes else None
            while file and (chunk := file.read(min(_CHUNK_BYTES, size_bytes - file.tell()))):
                crc = zlib.crc32(chunk, crc)
        return crc

    def _not_ours(self, reason: str) -> CommandError:
        return CommandError(f"{self.path} exists, {reason}, so it is left alone. Move it, or choose another --output.")
