"""Checks what a node behind TLS or a gateway is reached with. No message quotes a header's value."""

import os
import re
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from msgspec.structs import replace

from lmedge_config.schema import NodeSettings, SettingsError

_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_VALUE = re.compile(r"[ -~]+")
_OUR_OWN = ("content-length", "content-type", "transfer-encoding", "accept-encoding")


def checked_node(node: NodeSettings, path: Path | None) -> NodeSettings:
    where = f"{path}: node {node.name}"
    headers = {name: value.strip() for name, value in node.headers.items()}
    for name, value in headers.items():
        if not _NAME.fullmatch(name) or name.lower() in _OUR_OWN:
            raise SettingsError(
                f"{where}: headers cannot hold {re.split('[ :]', name)[0]!r}: write each as `Name: value`"
            )
        if not _VALUE.fullmatch(value):
            raise SettingsError(f"{where}: headers.{name} must be one line of ASCII")
        if name.lower() == "authorization" and urlsplit(node.url).username is not None:
            raise SettingsError(f"{where}: give either a password in the url or headers.{name}, not both")
    if node.ca_file is None:
        return replace(node, headers=headers)
    ca_file = (path or Path()).parent / os.path.expanduser(node.ca_file)  # noqa: PTH111 - Path's raises for an unknown ~user
    try:
        ssl.create_default_context(cafile=ca_file)
    except (OSError, ValueError) as error:
        problem = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else getattr(error, "strerror", error)
        )
        raise SettingsError(f"{where}: ca_file {ca_file} cannot be used: {problem}") from None
    return replace(node, headers=headers, ca_file=str(ca_file.absolute()))
