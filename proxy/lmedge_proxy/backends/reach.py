"""What it takes to reach a node that sits behind TLS or a gateway."""

import functools
import ssl

from lmedge_config.schema import NodeSettings

_SHORTEST_SECRET = 6


@functools.cache
def tls(ca_file: str | None) -> ssl.SSLContext:
    """Shared, because reading the system's trust store is slow."""
    return ssl.create_default_context(cafile=ca_file)


def without_secrets(text: str, node: NodeSettings) -> str:
    """A gateway may quote the header that it refused."""
    for value in node.headers.values():
        for secret in (value, *value.split()[1:]):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, "***")
    return text
