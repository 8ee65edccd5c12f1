"""`lmedge usage`."""

import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import cast, get_args
from urllib.parse import urlencode

import typer

from lmedge.failure import CommandError
from lmedge.running_server import RunningServer
from lmedge.terminal import print_json, print_table, say, warn
from lmedge_config.moments import moment
from lmedge_config.schema import Settings
from lmedge_proxy.registry.store import FILE_NAME, RegistryError, TraceStore
from lmedge_proxy.registry.usage import COUNTS, TIMES, Group, Usage, UsageQuery, UsageRow, as_csv

_HEADERS = (">requests", ">errors", ">prompt tokens", ">response tokens", ">node time s", ">waiting s")


def read_query(by: str, since: str | None, until: str | None) -> UsageQuery:
    if by.lower() not in get_args(Group):
        raise typer.BadParameter(f"must be {', '.join(get_args(Group))}, not {by!r}", param_hint="--by")
    query = UsageQuery(cast(Group, by.lower()), _moment("--since", since), _moment("--until", until))
    if query.since is not None and query.until is not None and query.until < query.since:
        raise typer.BadParameter("is before --since", param_hint="--until")
    return query


def run_usage(server: RunningServer | None, settings: Settings, query: UsageQuery, csv: bool, as_json: bool) -> None:
    usage = _ask(server, query) if server else _read(settings, query)
    if query.by == "user" and not usage.stores_users:
        warn("Users' ids are not being stored. Set registry.store_users to count them from now on.")
    if as_json:
        print_json(usage)
    elif csv:
        sys.stdout.buffer.write(as_csv(query.by, usage.data).encode())
    elif not usage.data:
        say(f"No request was counted. {_period(query)}".strip())
    else:
        total: UsageRow = {name: sum(cast(float, row[name]) for row in usage.data) for name in (*COUNTS, *TIMES)}
        rows = [*usage.data, total | {query.by: "(all)"}] if len(usage.data) > 1 else usage.data
        print_table((query.by, *_HEADERS), (_cells(query.by, row) for row in rows))
        if period := _period(query):
            say(period)


def _period(query: UsageQuery) -> str:
    ends = {"Since": query.since, "Until": query.until}
    return " ".join(f"{word} {datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC." for word, at in ends.items() if at)


def _ask(server: RunningServer, query: UsageQuery) -> Usage:
    moments = {"since": query.since, "until": query.until}
    given = {name: datetime.fromtimestamp(at, UTC).isoformat() for name, at in moments.items() if at is not None}
    return server.ask(f"/lmedge/v1/usage?{urlencode({'by': query.by, **given})}", Usage)


def _read(settings: Settings, query: UsageQuery) -> Usage:
    if not (Path(settings.data_dir) / FILE_NAME).exists():
        raise CommandError(f"There is no registry in {settings.data_dir}. Give --data-dir, or --url for a server.")
    try:
        # An older registry has its usage counted when it is migrated, so it is opened for writing.
        with closing(TraceStore(Path(settings.data_dir))) as store:
            return Usage.of(query, store.usage(query), settings.registry.store_users)
    except RegistryError as error:
        raise CommandError(str(error)) from None


def _cells(by: Group, row: UsageRow) -> list[str]:
    name = str(row[by] or "(none)").replace("\n", "\\n")
    return [name, *(f"{row[each]:,}" for each in COUNTS), *(f"{row[each]:,.1f}" for each in TIMES)]


def _moment(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else moment(text, time.time())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None
