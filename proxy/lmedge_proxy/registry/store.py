"""The registry's SQLite file. Every call blocks. docs/storage.md gives the format."""

import contextlib
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.trace import Trace, trace_id

FILE_NAME = "registry.sqlite3"
_APPLICATION_ID = int.from_bytes(b"LMEd")

# Entry n takes a registry from version n to n + 1. A released entry is never edited.
_MIGRATIONS = (
    (
        """CREATE TABLE traces (
            seq INTEGER PRIMARY KEY AUTOINCREMENT,
            id TEXT NOT NULL UNIQUE,
            created REAL NOT NULL,
            model TEXT,
            node TEXT,
            outcome TEXT NOT NULL,
            source TEXT NOT NULL,
            correct INTEGER,
            writer INTEGER NOT NULL,
            label_seq INTEGER,
            label_writer INTEGER,
            body TEXT NOT NULL
        )""",
        "CREATE INDEX traces_by_created ON traces (created)",
        "CREATE INDEX answers_by_candidate ON traces (node, model) WHERE outcome = 'ok'",
        "CREATE INDEX labelled ON traces (seq) WHERE correct IS NOT NULL",
        "CREATE INDEX late_labels ON traces (label_seq) WHERE label_seq IS NOT NULL",
        "CREATE INDEX unlabelled ON traces (seq) WHERE correct IS NULL",
    ),
)
VERSION = len(_MIGRATIONS)


class RegistryError(Exception):
    pass


class Stored(NamedTuple):
    seq: int
    label_seq: int | None
    body: str


class TraceStore:
    """One thread at a time may use it."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
        self.writer = secrets.randbits(31)  # tells this process's rows from those that others add
        with self._reporting_faults():
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._db = sqlite3.connect(self.path, timeout=5, isolation_level=None, check_same_thread=False)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def add(self, traces: Sequence[Trace]) -> int:
        """Returns how many were new: a trace whose id is already here is left out."""
        rows = [
            (t.id, t.created, t.model, t.node, t.outcome, t.source, t.correct, msgspec.json.encode(t).decode())
            for t in traces
        ]
        with self._transaction():
            # Not INSERT OR IGNORE, which would use up a seq for each trace left out.
            return self._db.executemany(
                "INSERT INTO traces (id, created, model, node, outcome, source, correct, body, writer)"
                " SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9 WHERE NOT EXISTS (SELECT 1 FROM traces WHERE id = ?1)",
                [(*row, self.writer) for row in rows],
            ).rowcount

    def label(self, any_id: str, correct: bool) -> None:
        """A label takes the next number, as a trace does, so that it counts as news however old its trace is."""
        with self._transaction():
            changed = self._db.execute(
                "UPDATE traces SET correct = ?1, body = json_set(body, '$.correct', json(?2)), label_seq = ?3,"
                " label_writer = ?4 WHERE id = ?5 AND correct IS NOT ?1",
                [correct, "true" if correct else "false", self.last_seq() + 1, self.writer, trace_id(any_id)],
            ).rowcount
            self._db.execute("UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'traces'", [changed])

    def prune(self, limits: RegistrySettings, now: float) -> None:
        with self._transaction():
            for condition, value in self.past_retention(limits, now).items():
                self._db.execute(f"DELETE FROM traces WHERE {condition}", [value])

    def past_retention(self, limits: RegistrySettings, now: float) -> dict[str, float]:
        """SQL conditions, each with its value. A trace that meets any of them goes.

        Labels are scarce, so labelled traces have a count of their own, and ordinary traffic displaces none.
        """
        conditions: dict[str, float] = {}
        if (last_to_go := self.last_seq() - limits.max_traces) > 0:
            last_labelled = "(SELECT seq FROM traces WHERE correct IS NOT NULL ORDER BY seq DESC LIMIT 1 OFFSET ?)"
            conditions["correct IS NULL AND seq <= ?"] = last_to_go
            conditions[f"correct IS NOT NULL AND seq <= {last_labelled}"] = limits.max_traces
        if limits.max_age_days:
            conditions["created < ?"] = now - limits.max_age_days * 86_400
        return conditions

    def last_seq(self) -> int:
        """Traces and later labels are numbered as they are written, and a number is never used again."""
        with self._reporting_faults():
            return int(self._db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0])

    def scan(self, condition: str = "1", values: Sequence[object] = ()) -> Iterator[Stored]:
        """Each trace that meets an SQL condition, oldest first."""
        with self._reporting_faults():
            query = f"SELECT seq, label_seq, body FROM traces WHERE {condition} ORDER BY seq"
            yield from map(Stored._make, self._db.execute(query, values))

    def get(self, any_id: str) -> dict[str, Any] | None:
        return next(iter(self._select("WHERE id = ?", [trace_id(any_id)])), None)

    def recent(
        self,
        limit: int,
        *,
        after: str | None = None,
        model: str | None = None,
        node: str | None = None,
        outcome: str | None = None,
    ) -> list[dict[str, Any]]:
        """The last to end come first. `after` is the id of the last trace on the page before."""
        conditions = {
            "seq < (SELECT seq FROM traces WHERE id = ?)": after and trace_id(after),
            "? COLLATE NOCASE IN (model, replace(model, ':latest', ''))": model,
            "node = ?": node,
            "outcome = ?": outcome,
        }
        given = {condition: value for condition, value in conditions.items() if value}
        where = " AND ".join(given) or "1"
        return self._select(f"WHERE {where} ORDER BY seq DESC LIMIT ?", [*given.values(), limit])

    def _select(self, clauses: str, values: Sequence[object]) -> list[dict[str, Any]]:
        with self._reporting_faults():
            rows = self._db.execute(f"SELECT body FROM traces {clauses}", values).fetchall()
        return [msgspec.json.decode(body) for (body,) in rows]

    def _prepare(self) -> None:
        if self._version() < VERSION:
            self._db.execute("PRAGMA journal_mode = WAL")
            with self._transaction():
                # Read again under the lock: another process may have got here first.
                for migration in _MIGRATIONS[self._version() :]:
                    for statement in migration:
                        self._db.execute(statement)
                self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                self._db.execute(f"PRAGMA user_version = {VERSION}")
        self._db.execute("PRAGMA synchronous = NORMAL")

    def _version(self) -> int:
        application, version, tables = self._db.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if application != _APPLICATION_ID and (tables or version):
            raise RegistryError(f"{self.path} is not an LMEdge registry. Choose another --data-dir.")
        if version > VERSION:
            raise RegistryError(
                f"{self.path} has format {version}, from a newer LMEdge; this one reads up to {VERSION}. "
                "Upgrade, or choose another --data-dir."
            )
        return int(version)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._reporting_faults(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise RegistryError(f"The registry at {self.path} cannot be used: {error}") from error
