"""Addresses as people type them, turned into URLs."""

import ipaddress
import re
from urllib.parse import urlsplit

OLLAMA_PORT = 11_434

_API_PATH = re.compile(r"/(v1(/chat/completions|/models)?|api(/chat|/tags|/generate)?)$")
_HOST_NAME = re.compile(r"\w[\w-]{0,62}(\.[\w-]{1,63})*\.?")
_CREDENTIALS = re.compile(r"^(\s*\w+://)?.*@")


def base_url(typed: str, default_port: int = OLLAMA_PORT) -> str:
    """The URL of the server at `typed`, with no trailing slash. Raises ValueError, naming the cause."""
    try:
        return _base_url(typed.strip(), default_port)
    except ValueError as error:
        raise ValueError(
            f"{redacted(typed)!r} is not an address: {error}. Write it like http://10.0.0.5:{default_port}"
        ) from None


def _base_url(typed: str, default_port: int) -> str:
    scheme, _, rest = typed.rpartition("://")
    scheme = scheme.lower() or "http"
    if scheme not in ("http", "https") or re.match(r"https?(:?/|:$)", rest, re.IGNORECASE):
        raise ValueError("the scheme must be http:// or https://")
    authority, slash, path = rest.partition("/")
    if _is_ipv6(authority):
        authority = f"[{authority}]"
    elif authority.startswith(":"):
        authority = f"127.0.0.1{authority}"
    parts = urlsplit(f"{scheme}://{authority}{slash}{path}")
    host = parts.hostname or ""
    if not _is_host(host):
        raise ValueError("it has no valid host")
    if parts.query or parts.fragment or re.search(r"[\s\0-\x1f\x7f]", parts.path):
        raise ValueError("it cannot have a query, a fragment or spaces")
    try:
        port = parts.port
    except ValueError:
        port = 0
    if port == 0:
        raise ValueError("the port must be a number from 1 to 65535")
    # HTTPS means a reverse proxy on the usual port; plain HTTP means the server itself.
    port = port or (443 if scheme == "https" else default_port)
    credentials, at, _ = parts.netloc.rpartition("@")
    prefix = _API_PATH.sub("", parts.path.rstrip("/"))
    return f"{scheme}://{credentials}{at}{reachable_host(host)}:{port}{prefix}"


def reachable_host(host: str) -> str:
    """The host part of a URL that reaches a server bound to `host`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]" if _is_ipv6(host) else host


def redacted(url: str) -> str:
    """The URL without its user name and password, fit for logs and status."""
    return re.sub(r"(?<=password=)[^&]*", "***", _CREDENTIALS.sub(r"\1", url))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_host(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return bool(_HOST_NAME.fullmatch(host)) and not host.replace(".", "").isdigit() and _is_spellable(host)
    return True


def _is_spellable(name: str) -> bool:
    """In DNS, as it is written: HTTP clients refuse a name that would have to be normalised first."""
    try:
        return name.isascii() or name.encode("idna").decode("idna") == name
    except UnicodeError:
        return False


def _is_ipv6(host: str) -> bool:
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True
