"""Asks Prometheus for each quantity, and finds each node's series in the answers."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

import httpx
import msgspec
from msgspec import Struct, field

from lmedge_config.addresses import is_loopback, redacted
from lmedge_config.schema import Monitoring, NodeSettings
from lmedge_proxy.monitoring.fetching import Unreadable, fetch
from lmedge_proxy.monitoring.queries import RANK_LABEL, queries_for
from lmedge_proxy.monitoring.sample import Sample, reading_of
from lmedge_proxy.ollama.reach import without_secrets

_HOST_AND_PORT = re.compile(r"\[(.+)\](?::\d+)?|([^:]+):\d+")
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
    client: httpx.AsyncClient, settings: Monitoring, nodes: Sequence[NodeSettings]
) -> tuple[dict[str, Sample], list[str]]:
    """A sample for each node, by name, and the faults. A query that fails leaves the others standing."""
    url, queries = settings.prometheus or "", queries_for(settings)
    values: dict[str, dict[str, float]] = {node.name: {} for node in nodes}
    problems: list[str] = []

    async def fill(quantity: str) -> None:
        try:
            index = _indexed(await _ask(client, settings, quantity, queries[quantity]), settings.label)
        except Unreadable as problem:
            problems.append(without_secrets(str(problem), NodeSettings(url, headers=settings.headers)))
            return
        for node in nodes:
            found = sorted({each for name in _names(node, url) for each in index.get(name, ())})
            if len(found) > 1 and found[0].rank == found[1].rank:
                problems.append(f"has several series for node {node.name}: set its `instance`, or aggregate the query")
            elif found:
                values[node.name][quantity] = found[0].value

    await asyncio.gather(*map(fill, queries))
    if not problems and (missing := [node.name for node in nodes if node.instance and not values[node.name]]):
        problems.append(f"has no fresh series whose {settings.label} is the `instance` of node {', '.join(missing)}")
    lag_s = settings.window_s / _SCRAPES_IN_A_WINDOW
    samples = {name: Sample(reading_of(own), settings.window_s, lag_s) for name, own in values.items()}
    return samples, [f"Monitoring: Prometheus at {redacted(url)} {problem}." for problem in sorted(set(problems))]


async def _ask(client: httpx.AsyncClient, settings: Monitoring, quantity: str, query: str) -> list[_Series]:
    # The look-back also keeps stale samples out of a user's own expression, whose result has no age.
    params = {"query": query, "lookback_delta": str(settings.stale_s)}
    status, body = await fetch(client, f"{settings.prometheus}/api/v1/query", settings.headers, params)
    try:
        answer = msgspec.json.decode(body, type=_Answer)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Unreadable("did not send a query's result" if status == 200 else f"answered {status}") from None
    if answer.status != "success":
        raise Unreadable(f"refused the query for {quantity}: {answer.error[:_ERROR_CHARS]}")
    return answer.data.result


def _indexed(result: Sequence[_Series], label: str) -> dict[str, list[_Found]]:
    """By the label's whole value, and by its host."""
    index = defaultdict(list)
    for series in result:
        instance = series.metric.get(label, "").lower()
        try:
            found = _Found(series.metric.get(RANK_LABEL, ""), instance, float(series.value[1]))
        except ValueError:
            continue
        parts = _HOST_AND_PORT.fullmatch(instance)
        for name in {instance, parts[1] or parts[2] if parts else instance}:
            index[name].append(found)
    return index


def _names(node: NodeSettings, prometheus_url: str) -> list[str]:
    if node.instance:
        return [instance.lower() for instance in node.instance]
    host = urlsplit(node.url).hostname or ""
    if not is_loopback(host):
        return [host, node.name.lower()]
    # To a Prometheus elsewhere, localhost is another machine.
    beside_us = is_loopback(urlsplit(prometheus_url).hostname or "")
    return [node.name.lower(), *([host, "localhost", "127.0.0.1", "::1"] if beside_us else [])]
