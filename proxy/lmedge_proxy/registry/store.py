"""The registry's SQLite file. Every call blocks. docs/storage.md gives the format."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.trace import Trace, trace_id

FILE_NAME = "registry.sqlite3"
_APPLICATION_ID = int.from_bytes(b"LMEd")

# Entry n takes a registry from version n to n + 1. A released entry is never edited.
_MIGRATIONS = (
    (
        """CREATE TABLE traces (
            seq INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            created REAL NOT NULL,
            model TEXT,
            node TEXT,
            outcome TEXT NOT NULL,
            body TEXT NOT NULL
        )""",
        "CREATE INDEX traces_by_created ON traces (created)",
    ),
)
VERSION = len(_MIGRATIONS)


class RegistryError(Exception):
    pass


class TraceStore:
    """One thread at a time may use it."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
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

    def add(self, traces: Sequence[Trace]) -> None:
        rows = [(t.id, t.created, t.model, t.node, t.outcome, msgspec.json.encode(t).decode()) for t in traces]
        with self._transaction():
            self._db.executemany(
                "INSERT OR IGNORE INTO traces (id, created, model, node, outcome, body) VALUES (?, ?, ?, ?, ?, ?)", rows
            )

    def prune(self, limits: RegistrySettings, now: float) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM traces WHERE seq <= (SELECT max(seq) FROM traces) - ?", [limits.max_traces])
            if limits.max_age_days:
                self._db.execute("DELETE FROM traces WHERE created < ?", [now - limits.max_age_days * 86_400])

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
