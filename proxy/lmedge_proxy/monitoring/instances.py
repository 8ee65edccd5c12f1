"""Which values of Prometheus's label stand for a node."""

import ipaddress
import re
from contextlib import suppress
from urllib.parse import urlsplit

from lmedge_config.addresses import is_loopback
from lmedge_config.schema import NodeSettings

_URL = re.compile(r"https?://(?:[^/]*@)?([^/]*).*")
_HOST_AND_PORT = re.compile(r"(?:\[(.+)\]|([^:]+))(:\d+)?")
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


def names_of(node: NodeSettings, prometheus_url: str) -> list[str]:
    if node.instance:
        return [instance.lower() for instance in node.instance]
    host = urlsplit(node.url).hostname or ""
    if not is_loopback(host):
        return [host, node.name.lower()]
    # To a Prometheus elsewhere, localhost is another machine.
    beside_us = is_loopback(urlsplit(prometheus_url).hostname or "")
    return [node.name.lower(), *([host, *_THIS_MACHINE] if beside_us else [])]


def spellings(instance: str) -> set[str]:
    """The names that find it."""
    host, _ = _split(instance)
    return {instance, host, canonical(instance), canonical(host)}


def canonical(address: str) -> str:
    """The same for every way of writing one host, or one host and port."""
    host, port = _split(address.lower())
    with suppress(ValueError):
        host = str(ipaddress.ip_address(host))
    return f"<{'localhost' if host in _THIS_MACHINE else host.removesuffix('.')}>{port}"


def _split(address: str) -> tuple[str, str]:
    if url := _URL.fullmatch(address):
        address = url[1]
    parts = _HOST_AND_PORT.fullmatch(address)
    return (parts[1] or parts[2], parts[3] or "") if parts else (address, "")
