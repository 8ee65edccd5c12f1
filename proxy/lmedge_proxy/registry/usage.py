"""Sums who used what.

A trigger copies each trace's counts into a narrow table, which is quick to sum and outlasts the trace. Its oldest rows
are folded into hours, so that it stays small.
"""

import csv
import io
import math
import sqlite3
from collections.abc import Sequence
from typing import Literal, NamedTuple

from msgspec import Struct

from lmedge_proxy.registry.exchange.columns import protected

Group = Literal["key", "user", "model", "node"]
UsageRow = dict[str, str | int | float | None]

COUNTS = ("requests", "errors", "prompt_tokens", "response_tokens")
TIMES = ("node_s", "wait_s")
_SUMS = ", ".join(f"total({name})" for name in (*COUNTS, *TIMES))
_COLUMNS = ", ".join(("created", "owner", "user", "model", "node", *COUNTS, *TIMES))
# This is far more than the Stream between replicas holds, so a trace that arrives twice is counted once.
_MOST_ROWS, _FOLDED_AT_ONCE = 200_000, 10_000


class UsageQuery(NamedTuple):
    by: Group = "key"
    since: float | None = None  # Unix seconds
    until: float | None = None  # which is left out
    owner: str | None = None  # only this key's


class Usage(Struct):
    by: Group
    since: float | None
    until: float | None
    stores_users: bool
    data: list[UsageRow]
    object: Literal["list"] = "list"

    @classmethod
    def of(cls, query: UsageQuery, rows: list[UsageRow], stores_users: bool) -> "Usage":
        return cls(query.by, query.since, query.until, stores_users, rows)


def sum_usage(db: sqlite3.Connection, query: UsageQuery) -> list[UsageRow]:
    """The group with the most requests comes first."""
    group = "owner" if query.by == "key" else query.by
    chosen = "WHERE created >= :since AND created < :until AND (:owner IS NULL OR owner = :owner)"
    since, until = -math.inf if query.since is None else query.since, math.inf if query.until is None else query.until
    found = db.execute(
        f"SELECT {group}, {_SUMS} FROM (SELECT {_COLUMNS} FROM usage {chosen}"
        f" UNION ALL SELECT {_COLUMNS} FROM usage_by_hour {chosen}) GROUP BY 1 ORDER BY 2 DESC, 1",
        {"since": since, "until": until, "owner": query.owner},
    )
    return [
        {
            query.by: name,
            **{column: round(total) for column, total in zip(COUNTS, sums, strict=False)},
            **{column: round(total, 3) for column, total in zip(TIMES, sums[len(COUNTS) :], strict=True)},
        }
        for name, *sums in found
    ]


def fold_old_usage(db: sqlite3.Connection) -> None:
    [(first, last)] = db.execute("SELECT (SELECT min(rowid) FROM usage), (SELECT max(rowid) FROM usage)")
    if first is not None and last - first >= _MOST_ROWS + _FOLDED_AT_ONCE:
        db.execute(
            f"INSERT INTO usage_by_hour SELECT min(created), owner, user, model, node, {_SUMS} FROM usage"
            " WHERE rowid <= ? GROUP BY CAST(created / 3600 AS INTEGER), owner, user, model, node",
            [last - _MOST_ROWS],
        )
        db.execute("DELETE FROM usage WHERE rowid <= ?", [last - _MOST_ROWS])


def as_csv(by: Group, rows: Sequence[UsageRow]) -> str:
    """A client chooses its user's id, so a name is kept from being run as a formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, (by, *COUNTS, *TIMES), extrasaction="ignore")
    writer.writeheader()
    writer.writerows(row | {by: protected(str(row[by] or ""))} for row in rows)
    return text.getvalue()
