"""The registry's SQLite file. Every call blocks.

The file is in WAL mode, and its version is SQLite's `user_version`. migrations.py has the tables.

- `traces` has each trace as JSON in `body`. `writer` is a random number for each process, and negative for a replica on
  Redis. A label that comes later, or is forgotten, gets its own `label_seq`, from the same counter as `seq`, and its
  `label_writer`.
- A prompt of 2 KiB or more is stored once, in `long_prompts`. `long_prompt_uses` leads to it, and `prompt` in `body` is
  then null. Version 1 lacked these two tables, and migration rewrites no trace, so a prompt in `body` may be of any
  length.
- `usage` and `usage_by_hour` hold the counts of traces, and `node_names` the URL of every name that a node has had.
  Version 2 lacked these three, and migration counts the traces that it finds.
"""

import contextlib
import math
import secrets
import sqlite3
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.database import Database
from lmedge_proxy.registry.faults import RegistryError, damaged, reporting_faults
from lmedge_proxy.registry.migrations import VERSION
from lmedge_proxy.registry.prompts import LONG_PROMPT, LongPrompt, PromptEncoder, store_prompts
from lmedge_proxy.registry.read_only import ReadOnlyDatabase
from lmedge_proxy.registry.trace import Trace, trace_id
from lmedge_proxy.registry.usage import UsageQuery, UsageRow, fold_old_usage, sum_usage

__all__ = ["FILE_NAME", "RUN", "VERSION", "RegistryError", "Row", "Stored", "TraceStore", "new_writer"]

FILE_NAME = "registry.sqlite3"
# The run that gave a trace's label, in SQL.
RUN = "json_extract(body, '$.label_run')"
_FILTERS = {
    "after": "seq < (SELECT seq FROM traces WHERE id = :after)",
    "model": "model COLLATE NOCASE IN (:model, :model || ':latest')",
    "node": "node = :node",
    "outcome": "outcome = :outcome",
}
# A trace's JSON ends with its prompt and its answer. A quotation mark inside a string is escaped, so it cannot match.
_TEXT_BEGINS, _NO_PROMPT = '"prompt":', '"prompt":null'
_ENDS_WITHOUT_TEXT = '"prompt":null,"answer":null}'
# SQLite before 3.32 takes at most 999 values in a statement.
_ROWS_PER_INSERT = 120


def new_writer(shared: bool = False) -> int:
    """A number that tells one process's rows from those that others add. It is negative for a replica on Redis."""
    return -1 - secrets.randbits(31) if shared else secrets.randbits(31)


class Row(NamedTuple):
    id: str
    created: float
    model: str | None
    node: str | None
    outcome: str
    source: str
    correct: bool | None
    body: str
    long_prompt: LongPrompt | None  # which the body then lacks

    @classmethod
    def of(cls, t: Trace, prompts: PromptEncoder) -> "Row":
        if not math.isfinite(t.created):
            raise ValueError("a trace needs a time")
        long_prompt = prompts.if_long(t.prompt) if t.prompt else None
        body = msgspec.json.encode(replace(t, prompt=None) if long_prompt else t).decode()
        return cls(t.id, t.created, t.model, t.node, t.outcome, t.source, t.correct, body, long_prompt)


class Stored(NamedTuple):
    seq: int
    label_seq: int | None
    body: str


class Listed(NamedTuple):
    trace: dict[str, Any]
    text_chars: int  # of its prompt and answer, as JSON


class TraceStore:
    """One thread at a time may use it."""

    def __init__(
        self,
        data_dir: Path,
        *,
        writer: int | None = None,
        patience_s: float = 5,
        check_pages: bool = False,
        read_only: bool = False,
    ) -> None:
        self.path = data_dir / FILE_NAME
        self.writer = new_writer() if writer is None else writer
        with reporting_faults(self.path):
            self._database = (ReadOnlyDatabase if read_only else Database)(self.path, patience_s, check_pages)
        self._db = self._database.connection

    def close(self) -> None:
        self._database.close()

    def abandon(self) -> None:
        """Closes without writing to the file."""
        self._database.abandon()

    def wait_for_locks(self, patience_s: float) -> None:
        with reporting_faults(self.path):
            self._db.execute(f"PRAGMA busy_timeout = {round(patience_s * 1000)}")

    def add(self, traces: Sequence[Trace]) -> int:
        """Returns how many were new: a trace whose id is already here is left out."""
        prompts = PromptEncoder()
        return self.add_rows([Row.of(trace, prompts) for trace in traces])

    def add_rows(self, rows: Sequence[Row]) -> int:
        with self.transaction():
            if self.writer < 0:
                self._restore_text(rows)
            store_prompts(self._db, self._prompts_to_store(rows))
            # Of rows with one id, the first is kept.
            firsts: dict[str, Row] = {}
            for row in rows:
                firsts.setdefault(row.id, row)
            new = list(firsts.values())
            return sum(self._insert(new[at : at + _ROWS_PER_INSERT]) for at in range(0, len(new), _ROWS_PER_INSERT))

    def _insert(self, rows: Sequence[Row]) -> int:
        """One statement for all, since each one takes the interpreter's lock from the event loop again."""
        # Not INSERT OR IGNORE, which would use up a seq for each trace left out.
        return self._db.execute(
            "INSERT INTO traces (writer, id, created, model, node, outcome, source, correct, body)"
            f" SELECT ?, * FROM (VALUES {', '.join(['(?, ?, ?, ?, ?, ?, ?, ?)'] * len(rows))})"
            " WHERE NOT EXISTS (SELECT 1 FROM traces WHERE id = column1)",
            [self.writer, *(value for row in rows for value in row[:-1])],
        ).rowcount

    def label(self, any_id: str, correct: bool, run: str | None = None) -> None:
        self.label_each([(any_id, correct, run)])

    def label_each(self, labels: Sequence[tuple[str, bool, str | None]]) -> None:
        """A label takes the next number, as a trace does, so that it counts as news however old its trace is.

        The same label again is no news, and only passes to the run that gave it last.
        """
        with self.transaction():
            for any_id, correct, run in labels:
                values = [trace_id(any_id), correct, run, self.writer]
                is_news = self._db.execute(
                    "UPDATE traces SET label_seq = ?3 WHERE id = ?1 AND correct IS NOT ?2",
                    [*values[:2], self.last_seq() + 1],
                ).rowcount
                self._use_numbers(is_news)
                self._db.execute(
                    "UPDATE traces SET correct = ?2, label_writer = ?4, body = json_set(body,"
                    " '$.correct', json(CASE WHEN ?2 THEN 'true' ELSE 'false' END), '$.label_run', ?3)"
                    f" WHERE id = ?1 AND (correct IS NOT ?2 OR {RUN} IS NOT ?3 OR label_writer IS NULL)",
                    values,
                )

    def clear_labels(self, ids: Sequence[str], last_seq: int) -> int:
        """Returns how many were cleared. A label that came after `last_seq` stays."""
        with self.transaction():
            number = self.last_seq() + 1
            cleared = self._db.executemany(
                "UPDATE traces SET correct = NULL, body = json_set(body, '$.correct', NULL, '$.label_run', NULL),"
                " label_seq = ?, label_writer = ?"
                " WHERE id = ? AND correct IS NOT NULL AND coalesce(label_seq, seq) <= ?",
                [(number, self.writer, id_, last_seq) for id_ in ids],
            ).rowcount
            self._use_numbers(min(cleared, 1))
            return cleared

    def prune(self, limits: RegistrySettings, now: float) -> None:
        with self.transaction():
            for condition, value in self.past_retention(limits, now).items():
                self._db.execute(f"DELETE FROM traces WHERE {condition}", [value])
            fold_old_usage(self._db)

    def past_retention(self, limits: RegistrySettings, now: float) -> dict[str, float]:
        """SQL conditions, each with its value. A trace that meets any of them goes.

        Labels are scarce, so labelled traces have a count of their own, and ordinary traffic displaces none.
        """
        conditions: dict[str, float] = {}
        # Rows are counted, since labels use up numbers too. With fewer numbers than the limit there is no need to.
        if self.last_seq() > limits.max_traces:
            for group in ("correct IS NULL", "correct IS NOT NULL"):
                last_to_go = f"(SELECT seq FROM traces WHERE {group} ORDER BY seq DESC LIMIT 1 OFFSET ?)"
                conditions[f"{group} AND seq <= {last_to_go}"] = limits.max_traces
        if limits.max_age_days:
            conditions["created < ?"] = now - limits.max_age_days * 86_400
        return conditions

    def last_seq(self) -> int:
        """Traces and later labels are numbered as they are written, and a number is never used again."""
        with reporting_faults(self.path):
            return int(self._db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0])

    def latest_labels(self, limit: int, last_seq: int) -> dict[str, bool | None]:
        """By id: of the latest traces up to `last_seq`, and of those that were labelled last."""
        with reporting_faults(self.path):
            rows = self._db.execute(
                "SELECT * FROM (SELECT id, correct FROM traces WHERE seq <= ?2 AND source != 'import'"
                " ORDER BY seq DESC LIMIT ?1) UNION ALL SELECT * FROM"
                " (SELECT id, correct FROM traces WHERE label_seq <= ?2 AND correct IS NOT NULL"
                " ORDER BY label_seq DESC LIMIT ?1)",
                [limit, last_seq],
            )
            return {id_: None if correct is None else bool(correct) for id_, correct in rows}

    def scan(self, condition: str = "1", values: Sequence[object] = ()) -> Iterator[Stored]:
        """Each trace that meets an SQL condition, oldest first. One with a long prompt comes without it."""
        with reporting_faults(self.path):
            query = f"SELECT seq, label_seq, body FROM traces WHERE {condition} ORDER BY seq"
            yield from map(Stored._make, self._db.execute(query, values))

    def scan_whole(self) -> Iterator[tuple[int, str]]:
        """The number and the JSON of every trace, with its prompt, oldest first."""
        return self._whole("ORDER BY seq", ())

    def columns(self, expressions: str, condition: str) -> list[tuple[Any, ...]]:
        """The values of SQL expressions, for each trace that meets an SQL condition."""
        with reporting_faults(self.path):
            return self._db.execute(f"SELECT {expressions} FROM traces WHERE {condition}").fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with reporting_faults(self.path), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield self._db

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[sqlite3.Connection]:
        """Reads inside the block all see the same registry, whatever other processes write meanwhile."""
        with reporting_faults(self.path), self._db:
            self._db.execute("BEGIN")
            yield self._db

    def usage(self, query: UsageQuery) -> list[UsageRow]:
        with self.snapshot() as db:
            return sum_usage(db, query)

    def get(self, any_id: str) -> dict[str, Any] | None:
        found = [self._decoded(body) for _, body in self._whole("WHERE id = ?", [trace_id(any_id)])]
        return found[0] if found else None

    def recent(self, limit: int) -> list[dict[str, Any]]:
        return [trace for trace, _ in self.newest(limit)]

    def newest(
        self,
        limit: int,
        *,
        after: str | None = None,
        model: str | None = None,
        node: str | None = None,
        outcome: str | None = None,
    ) -> Generator[Listed, None, None]:
        """The last to end come first, read one at a time. `after` is the id of the last trace on the page before."""
        values = {"after": after and trace_id(after), "model": model, "node": node, "outcome": outcome}
        where = " AND ".join(_FILTERS[name] for name, value in values.items() if value) or "1"
        # SQLite uses a partial index only for a query that repeats its condition.
        where += " AND outcome != 'ok'" if outcome not in (None, "", "ok") else ""
        # The numbers are sorted by themselves, since SQLite would otherwise hold every trace while it sorts.
        chosen = f"SELECT seq FROM traces WHERE {where} ORDER BY seq DESC LIMIT :limit"
        for _, body in self._whole(f"WHERE seq IN ({chosen}) ORDER BY seq DESC", {**values, "limit": limit}):
            yield Listed(self._decoded(body), len(body) - body.find(_TEXT_BEGINS))

    def _prompts_to_store(self, rows: Sequence[Row]) -> Iterator[tuple[str, LongPrompt]]:
        """Those of new traces. A replica also gives its own to the copies that `_restore_text` mends."""
        firsts = {row.id: row.long_prompt for row in reversed(rows)}
        for id_, prompt in firsts.items():
            if prompt and (
                self.writer < 0 or not self._db.execute("SELECT 1 FROM traces WHERE id = ?", [id_]).fetchall()
            ):
                yield id_, prompt

    def _restore_text(self, rows: Sequence[Row]) -> None:
        """Another replica on this file may have been first with its copy, which has no prompt or answer."""
        self._db.executemany(
            f"UPDATE traces SET body = json_set(?2, '$.label_run', {RUN}, '$.correct',"
            " json(CASE correct WHEN 1 THEN 'true' WHEN 0 THEN 'false' ELSE 'null' END)) WHERE id = ?1",
            [(row.id, row.body) for row in rows if not row.body.endswith(_ENDS_WITHOUT_TEXT)],
        )

    def _use_numbers(self, count: int) -> None:
        self._db.execute("UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'traces'", [count])

    def _whole(self, clauses: str, values: Sequence[object] | dict[str, object]) -> Iterator[tuple[int, str]]:
        with reporting_faults(self.path):
            for seq, body, prompt in self._db.execute(f"SELECT seq, body, {LONG_PROMPT} FROM traces {clauses}", values):
                yield seq, body.replace(_NO_PROMPT, _TEXT_BEGINS + prompt, 1) if prompt else body

    def _decoded(self, body: str) -> dict[str, Any]:
        try:
            return msgspec.json.decode(body, type=dict)
        except msgspec.DecodeError:
            raise damaged(self.path, "a trace in it is not JSON") from None
