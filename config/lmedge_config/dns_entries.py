"""Entries of `nodes` that stand for every address of a name."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from msgspec.structs import replace

from lmedge_config.addresses import base_url
from lmedge_config.schema import NodeSettings, SettingsError

_PREFIX = "dns+"


def with_full_url(node: NodeSettings) -> NodeSettings:
    """`dns+` before the URL is the same as `dns: true`. Raises ValueError, as `base_url` does."""
    typed = node.url.strip()
    if typed.lower().startswith(_PREFIX):
        return replace(node, url=base_url(typed[len(_PREFIX) :]), dns=True)
    return replace(node, url=base_url(node.url))


def check_dns_entries(nodes: Sequence[NodeSettings], where: str) -> None:
    for entry in nodes:
        if entry.dns and (problem := _problem(entry, nodes)):
            raise SettingsError(f"{where}node {entry.name}: {problem}")


def _problem(entry: NodeSettings, nodes: Sequence[NodeSettings]) -> str | None:
    url = urlsplit(entry.url)
    if url.scheme == "https":
        return "dns cannot be used with https, since each node is reached by its address. List the nodes, or use http"
    if entry.instance:
        return "dns cannot be used with instance, since each node's series are found by its address"
    exporter = urlsplit(entry.exporter or entry.url)
    if (exporter.scheme, exporter.hostname) != ("http", url.hostname):
        return f"with dns, the exporter is read at each node's address. Write it like {url.hostname}:9100"
    if clash := next((node for node in nodes if not node.dns and node.name.startswith(f"{entry.name}/")), None):
        return f"names that start with {entry.name}/ are for its addresses, so {clash.name} needs another"
    return None
