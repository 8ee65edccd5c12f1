"""Remembers each node's URL, so that its traces can follow it to a new name. Every call blocks."""

from collections.abc import Mapping

import msgspec

from lmedge_proxy.registry.store import TraceStore

# This many traces are rewritten in a few hundredths of a second, after which new ones get their turn.
_BATCH_ROWS = 200


def recorded_urls(store: TraceStore) -> dict[str, str]:
    """By every name that a node has had."""
    with store.snapshot() as db:
        return dict(db.execute("SELECT name, url FROM node_names"))


def record_urls(store: TraceStore, urls: Mapping[str, str]) -> None:
    with store.transaction() as db:
        db.executemany("INSERT OR REPLACE INTO node_names VALUES (?, ?)", urls.items())


def names_with_history(store: TraceStore) -> set[str]:
    with store.snapshot() as db:
        tables = (f"SELECT DISTINCT node FROM {table}" for table in ("traces", "usage", "usage_by_hour"))
        return {name for (name,) in db.execute(" UNION ".join(tables)) if name}


def has_traces(store: TraceStore, name: str) -> bool:
    with store.snapshot() as db:
        return bool(db.execute("SELECT 1 FROM traces WHERE node = ? LIMIT 1", [name]).fetchall())


def rename_some(store: TraceStore, former: str, name: str) -> bool:
    """Rewrites a batch of traces, the newest first, and the usage with the last. Returns whether more are left."""
    old, new = (msgspec.json.encode({"node": each}).decode()[1:-1] for each in (former, name))
    with store.transaction() as db:
        newest = "SELECT seq, body FROM traces WHERE node = ? ORDER BY seq DESC LIMIT ?"
        rows = db.execute(newest, [former, _BATCH_ROWS]).fetchall()
        for seq, body in rows:
            # The prompt and the answer come last, and are left as they are.
            head, *text = body.partition('"prompt":')
            renamed = "".join([head.replace(old, new), *text])
            db.execute("UPDATE traces SET node = ?, body = ? WHERE seq = ?", [name, renamed, seq])
        if len(rows) == _BATCH_ROWS:
            return True
        for table in ("usage", "usage_by_hour"):
            db.execute(f"UPDATE {table} SET node = ? WHERE node = ?", [name, former])
        return False
