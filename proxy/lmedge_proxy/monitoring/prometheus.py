"""Asks Prometheus for each quantity, and finds each node's series in the answers."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec
from aiohttp import ClientSession
from msgspec import Struct, field

from lmedge_config.addresses import redacted
from lmedge_config.schema import Monitoring, NodeSettings
from lmedge_proxy.backends.transport import without_secrets
from lmedge_proxy.monitoring.fetching import Unreadable, basic_authentication, fetch
from lmedge_proxy.monitoring.instances import canonical, names_of, spellings
from lmedge_proxy.monitoring.queries import RANK_LABEL, queries_for
from lmedge_proxy.monitoring.sample import Sample, is_mis_scaled, reading_of

_SCRAPES_IN_A_WINDOW = 4
_ERROR_CHARS = 200


class _Series(Struct):
    metric: dict[str, str]
    value: tuple[float, str]


class _Data(Struct):
    result: list[_Series] = []


class _Answer(Struct):
    status: str
    data: _Data = field(default_factory=_Data)
    error: str = ""


class _Found(NamedTuple):
    rank: str
    instance: str
    value: float


async def read_prometheus(
    client: ClientSession, settings: Monitoring, nodes: Sequence[NodeSettings]
) -> tuple[dict[str, Sample], list[str]]:
    """A sample for each node, by name, and the faults. A query that fails leaves the others standing."""
    url, queries = settings.prometheus or "", queries_for(settings)
    values: dict[str, dict[str, float]] = {node.name: {} for node in nodes}
    targets: dict[str, set[str]] = {node.name: set() for node in nodes}
    problems: list[str] = []

    async def fill(quantity: str) -> None:
        try:
            index = _indexed(await _ask(client, settings, quantity, queries[quantity]), settings.label)
        except Unreadable as problem:
            problems.append(str(problem))
            return
        for node in nodes:
            matches = (index.get(name) or index.get(canonical(name), ()) for name in names_of(node, url))
            found = sorted({each for match in matches for each in match})
            if len(found) > 1 and found[0].rank == found[1].rank:
                problems.append(f"has several series for node {node.name}: set its `instance`, or aggregate the query")
            elif found:
                values[node.name][quantity] = found[0].value
                targets[node.name].add(canonical(found[0].instance))
                if getattr(settings.queries, quantity) and is_mis_scaled(quantity, found[0].value):
                    problems.append(f"gave a value for {quantity} that is not a share from 0 to 1")

    await asyncio.gather(*map(fill, queries))
    if not problems and (missing := [node.name for node in nodes if node.instance and not values[node.name]]):
        problems.append(f"has no fresh series whose {settings.label} is the `instance` of node {', '.join(missing)}")
    lag_s = settings.window_s / _SCRAPES_IN_A_WINDOW
    samples = {
        name: Sample(reading_of(own), settings.window_s, lag_s, frozenset(targets[name]))
        for name, own in values.items()
    }
    return samples, [f"Monitoring: Prometheus at {redacted(url)} {problem}." for problem in sorted(set(problems))]


async def _ask(client: ClientSession, settings: Monitoring, quantity: str, query: str) -> list[_Series]:
    # The look-back also keeps stale samples out of a user's own expression, whose result has no age.
    params = {"query": query, "lookback_delta": str(settings.stale_s)}
    status, body = await fetch(client, f"{settings.prometheus}/api/v1/query", settings.headers, params)
    try:
        answer = msgspec.json.decode(body, type=_Answer)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Unreadable("did not send a query's result" if status == 200 else f"answered {status}") from None
    if answer.status != "success":
        raise Unreadable(f"refused the query for {quantity}: {_without_secrets(answer.error, settings)[:_ERROR_CHARS]}")
    if (result := answer.data.result) and not any(settings.label in series.metric for series in result):
        raise Unreadable(f"gave series for {quantity} with no label {settings.label} (monitoring.label)")
    return result


def _indexed(result: Sequence[_Series], label: str) -> dict[str, list[_Found]]:
    """By the label's whole value, and by its host."""
    index = defaultdict(list)
    for series in result:
        instance = series.metric.get(label, "").lower()
        try:
            found = _Found(series.metric.get(RANK_LABEL, ""), instance, float(series.value[1]))
        except ValueError:
            continue
        for name in spellings(instance):
            index[name].append(found)
    return index


def _without_secrets(text: str, settings: Monitoring) -> str:
    url, secrets = settings.prometheus or "", list(settings.headers.values())
    if sent := basic_authentication(url):
        secrets += [*sent.values(), unquote(urlsplit(url).password or "")]
    return without_secrets(text, NodeSettings(url, headers={secret: secret for secret in secrets}))
