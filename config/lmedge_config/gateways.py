"""Checks what a node or Prometheus, perhaps behind a gateway, is reached with. No message quotes a header's value."""

import os
import re
import ssl
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from msgspec.structs import replace

from lmedge_config.addresses import base_url
from lmedge_config.schema import Monitoring, NodeSettings, SettingsError

_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_VALUE = re.compile(r"[ -~]+")
_OUR_OWN = ("content-length", "content-type", "transfer-encoding", "accept-encoding")
_LABEL = re.compile(r"[A-Za-z_]\w*", re.ASCII)
# As copied from a browser, or from a client of its API.
_PROMETHEUS_PAGE = re.compile(r"(?<=[^/:])/(graph|query|targets|api/v1(/query)?)/?(\?.*)?$")
_PROMETHEUS_PORT, _EXPORTER_PORT = 9_090, 9_100

_Reached = TypeVar("_Reached", NodeSettings, Monitoring)


def checked_node(node: NodeSettings, path: Path | None) -> NodeSettings:
    where = f"{path}: node {node.name}"
    if node.exporter:
        url = _address(node.exporter, _EXPORTER_PORT, f"{where}: exporter")
        node = replace(node, exporter=url if urlsplit(url).path else f"{url}/metrics")
    return _with_checked_access(node, node.url, where, path)


def checked_monitoring(monitoring: Monitoring, path: Path | None) -> Monitoring:
    where = f"{path}: monitoring"
    if not _LABEL.fullmatch(monitoring.label):
        raise SettingsError(f"{where}.label must be the name of a label, such as instance, not {monitoring.label!r}")
    typed = _PROMETHEUS_PAGE.sub("", (monitoring.prometheus or "").strip())
    url = monitoring.prometheus and _address(typed, _PROMETHEUS_PORT, f"{where}.prometheus")
    return _with_checked_access(replace(monitoring, prometheus=url), url or "", where, path)


def _address(typed: str, default_port: int, where: str) -> str:
    try:
        return base_url(typed, default_port)
    except ValueError as error:
        raise SettingsError(f"{where}: {error}") from None


def _with_checked_access(server: _Reached, url: str, where: str, path: Path | None) -> _Reached:
    headers = {name: value.strip() for name, value in server.headers.items()}
    for name, value in headers.items():
        if not _NAME.fullmatch(name) or name.lower() in _OUR_OWN:
            raise SettingsError(
                f"{where}: headers cannot hold {re.split('[ :]', name)[0]!r}: write each as `Name: value`"
            )
        if not _VALUE.fullmatch(value):
            raise SettingsError(f"{where}: headers.{name} must be one line of ASCII")
        if name.lower() == "authorization" and urlsplit(url).username is not None:
            raise SettingsError(f"{where}: give either a password in the url or headers.{name}, not both")
    if server.ca_file is None:
        return replace(server, headers=headers)
    ca_file = (path or Path()).parent / os.path.expanduser(server.ca_file)  # noqa: PTH111 - Path's raises for an unknown ~user
    try:
        ssl.create_default_context(cafile=ca_file)
    except (OSError, ValueError) as error:
        problem = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else getattr(error, "strerror", error)
        )
        raise SettingsError(f"{where}: ca_file {ca_file} cannot be used: {problem}") from None
    return replace(server, headers=headers, ca_file=str(ca_file.absolute()))
