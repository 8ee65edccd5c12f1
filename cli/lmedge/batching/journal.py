"""The SQLite file beside a batch's output, from which a run goes on. Every call blocks.

`requests` has each line of the input, numbered from 1. `results` has a row for each that has ended, and row 0 for the
output's header. A result keeps its `record` until that is in the output, and from then on only where it ends there.
"""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from lmedge.batching.job import Line
from lmedge.failure import CommandError
from lmedge_config.tables import BadRow

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"LMEb")
_TABLES = (
    "CREATE TABLE plan (json BLOB NOT NULL)",
    """CREATE TABLE requests (number INTEGER PRIMARY KEY, line INTEGER NOT NULL, custom_id TEXT UNIQUE,
        queue INTEGER NOT NULL, body BLOB NOT NULL, own BLOB NOT NULL)""",
    "CREATE INDEX requests_by_queue ON requests (queue)",
    """CREATE TABLE queues (queue INTEGER PRIMARY KEY, route TEXT NOT NULL, model TEXT NOT NULL,
        has_worked INTEGER NOT NULL DEFAULT 0, UNIQUE (route, model))""",
    """CREATE TABLE results (number INTEGER PRIMARY KEY, error TEXT, tag TEXT, node TEXT, prompt_tokens INTEGER,
        response_tokens INTEGER, ends_at INTEGER, crc INTEGER, record BLOB)""",
    "CREATE INDEX results_by_end ON results (ends_at, number)",
    "CREATE INDEX failures ON results (number) WHERE error IS NOT NULL",
)
_READ_AHEAD, _READ_AHEAD_BYTES = 64, 2**20


class Plan(Struct):
    input_sha256: str
    options_sha256: str
    layout: dict[str, Any] = {}
    # The size and checksum of an output of ours that is about to be cut back.
    outdated: tuple[int, int] | None = None


class Queue(NamedTuple):
    """The lines that have one route and one model."""

    queue: int
    route: str
    model: str
    has_worked: bool  # one of them has been answered


class Pending(NamedTuple):
    number: int
    body: bytes
    own: bytes


class Result(NamedTuple):
    number: int
    error: str | None
    tag: str | None
    node: str | None
    prompt_tokens: int
    response_tokens: int
    record: bytes


class Journal:
    """It is locked from opening to closing, so that two runs cannot write one output."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._faults():
            # It holds the prompts, so only its owner may read it.
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            self.db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            with self._faults():
                self.db.execute("PRAGMA locking_mode = EXCLUSIVE")
            with self.transaction():
                self._check_format()
        except BaseException:
            self.db.close()
            raise

    def close(self) -> None:
        """A journal that never got a plan is removed."""
        with contextlib.suppress(CommandError, OSError), contextlib.closing(self.db):
            if self.plan is None:
                self.db.close()
                self.path.unlink()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._faults(), self.db:
            self.db.execute("BEGIN EXCLUSIVE")
            yield self.db

    def rows(self, query: str, *values: object) -> list[Any]:
        with self._faults():
            return self.db.execute(query, values).fetchall()

    @property
    def plan(self) -> Plan | None:
        return next((msgspec.json.decode(saved, type=Plan) for (saved,) in self.rows("SELECT json FROM plan")), None)

    def put_plan(self, plan: Plan) -> None:
        """Is called inside a transaction, as the next two are."""
        self.db.execute("INSERT OR REPLACE INTO plan (rowid, json) VALUES (1, ?)", [msgspec.json.encode(plan)])

    def put_header(self, header: bytes) -> None:
        self.db.execute("INSERT OR REPLACE INTO results (number, record) VALUES (0, ?)", [header])

    def put_lines(self, lines: Iterable[Line | BadRow]) -> Iterator[BadRow]:
        """Replaces the whole batch, and yields its mistakes."""
        db, queue_of = self.db, dict[tuple[str, str], int]()
        for table in ("requests", "queues", "results"):
            db.execute(f"DELETE FROM {table}")
        for line in lines:
            if isinstance(line, BadRow):
                yield line
                continue
            if (queue := queue_of.get(kind := (line.route, line.model))) is None:
                queue = queue_of[kind] = (
                    db.execute("INSERT INTO queues (route, model) VALUES (?, ?)", kind).lastrowid or 0
                )
            try:
                values = line.line, line.custom_id, queue, line.body, line.own
                db.execute("INSERT INTO requests VALUES (NULL, ?, ?, ?, ?, ?)", values)
            except sqlite3.IntegrityError:
                [(first,)] = db.execute("SELECT line FROM requests WHERE custom_id = ?", [line.custom_id])
                yield BadRow(line.line, f"custom_id {(line.custom_id or '')[:100]!r} is already used on line {first}")

    def counts(self) -> tuple[int, int, int]:
        """How many lines there are, how many have ended, and how many of those have failed."""
        [(lines, ended, failed)] = self.rows(
            "SELECT (SELECT coalesce(max(number), 0) FROM requests), (SELECT max(count(*) - 1, 0) FROM results),"
            " (SELECT count(*) FROM results WHERE error IS NOT NULL)"
        )
        return lines, ended, failed

    def queues(self) -> list[Queue]:
        return [*map(Queue._make, self.rows("SELECT * FROM queues ORDER BY queue"))]

    def pending(self, queue: int, after: int) -> list[Pending]:
        """The next few that have not ended."""
        query = (
            "SELECT number, body, own FROM requests WHERE queue = ? AND number > ?"
            " AND NOT EXISTS (SELECT 1 FROM results WHERE results.number = requests.number) ORDER BY number LIMIT ?"
        )
        found, size_bytes = list[Pending](), 0
        with self._faults(), contextlib.closing(self.db.execute(query, [queue, after, _READ_AHEAD])) as rows:
            while size_bytes < _READ_AHEAD_BYTES and (row := rows.fetchone()):
                found.append(Pending(*row))
                size_bytes += len(found[-1].body) + len(found[-1].own)
        return found

    def save(self, results: Sequence[Result], worked: Iterable[int]) -> None:
        with self.transaction() as db:
            db.executemany("INSERT INTO results VALUES (?, ?, ?, ?, ?, ?, NULL, NULL, ?)", results)
            db.executemany("UPDATE queues SET has_worked = 1 WHERE queue = ? AND NOT has_worked", zip(worked))

    def _check_format(self) -> None:
        [(application, version, tables)] = self.db.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        )
        if not (tables or application):
            for statement in (
                *_TABLES,
                f"PRAGMA application_id = {_APPLICATION_ID}",
                f"PRAGMA user_version = {VERSION}",
            ):
                self.db.execute(statement)
        elif application != _APPLICATION_ID:
            raise self._not_ours()
        elif version > VERSION:
            raise CommandError(f"{self.path} is from a newer LMEdge. Upgrade, or choose another --output.")

    def _not_ours(self) -> CommandError:
        return CommandError(f"{self.path} is damaged, or is not a batch's progress. Choose another --output.")

    @contextlib.contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            with file_faults(self.path):
                yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise CommandError(f"Another `lmedge batch` is using {self.path}. Let it end, or stop it.") from None
            if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise self._not_ours() from None
            raise _cannot_write(self.path, str(error)) from None


@contextlib.contextmanager
def file_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_write(path, error.strerror or str(error)) from None


def _cannot_write(path: Path, cause: str) -> CommandError:
    return CommandError(f"{path} cannot be written: {cause}. Mend that, and the same command goes on where it stopped.")
