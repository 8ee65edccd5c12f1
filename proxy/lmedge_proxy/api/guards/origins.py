"""Keeps other people's web pages out: the Origin and Host checks, and CORS.

With no keys, any page that the user opens could call this server, directly (its Origin shows that) or by pointing
its own name at 127.0.0.1 (its Host shows that). A page has no key, so with keys neither check is needed.
"""

import functools
import ipaddress
import re
import socket
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

from lmedge_config.addresses import is_loopback
from lmedge_config.schema import Settings
from lmedge_proxy.errors import RequestError, shown

_AUTHORITY = r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[\w.-]{0,253}))(?::\d{1,5})?"
_HOST = re.compile(_AUTHORITY, re.ASCII)
_ORIGIN = re.compile(rf"(?P<scheme>[a-z][a-z0-9+.-]{{0,63}})://(?P<authority>{_AUTHORITY})", re.ASCII)
_HEADER_NAMES = re.compile(r"[\w!#$%&'*+.^`|~, -]+", re.ASCII)
# Those that Ollama allows. No web page can have one.
_APP_SCHEMES = ("app", "file", "tauri", "vscode-webview", "vscode-file")
# Public DNS serves none of these.
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal")
_MACHINE = socket.gethostname().lower()
_SHORT_NAME = _MACHINE.partition(".")[0]
_OWN_NAMES = {"localhost", _MACHINE, _SHORT_NAME, f"{_SHORT_NAME}.local"}
_OWN_NAMES |= {f"host.{runtime}.internal" for runtime in ("docker", "containers")}
_EXPOSED = "x-request-id, request-id, x-lmedge-node, x-lmedge-model, retry-after, x-should-retry, www-authenticate"

_is_loopback = functools.lru_cache(maxsize=8)(is_loopback)


class Visit:
    """Where one request comes from, and by what name it calls."""

    def __init__(self, settings: Settings, headers: Mapping[str, str], socket_name: tuple[str, object] | None) -> None:
        self._settings, self._headers = settings, headers
        self._local_address = socket_name[0] if socket_name else "localhost"
        self._origin = headers.get("origin", "")
        self._host = headers.get("host", "").lower()
        self._trusted = bool(self._origin) and self._trusts(self._origin.lower())

    @property
    def asks_leave(self) -> bool:
        return bool(self._origin) and "access-control-request-method" in self._headers

    def refusal(self, preflight: bool) -> RequestError | None:
        settings = self._settings
        if not settings.keys:
            # A reload can change `host` in the settings, but not the socket.
            if not (settings.access.allow_no_keys or _is_own(self._local_address)):
                message = "With no keys, only loopback is served. Add a key, or set access.allow_no_keys."
                return RequestError(403, "keys_required", message)
            if _is_loopback(settings.host) and not self._knows_host():
                message = f"The Host {shown(self._host)} is not allowed. Add it to access.hosts, or set `keys`."
                return RequestError(403, "host_not_allowed", message)
        if self._origin and not self._trusted and (preflight or not settings.keys):
            message = f"The Origin {shown(self._origin)} is not allowed. Add it to access.origins."
            return RequestError(403, "origin_not_allowed", message)
        return None

    def cors_headers(self) -> dict[str, str]:
        # Even without a match, so that no cache gives one origin the reply that was meant for another.
        headers = {"vary": "Origin"}
        if self._trusted:
            headers["access-control-allow-origin"] = "*" if "*" in self._settings.access.origins else self._origin
            headers["access-control-expose-headers"] = _EXPOSED
        return headers

    def preflight_headers(self) -> dict[str, str]:
        headers = {"access-control-allow-methods": "GET, POST, DELETE", "access-control-max-age": "600"}
        # Any that it asks for: SDKs keep adding their own, and none is passed on.
        if _HEADER_NAMES.fullmatch(wanted := self._headers.get("access-control-request-headers", "")):
            headers["access-control-allow-headers"] = wanted
        if "access-control-request-private-network" in self._headers:
            headers["access-control-allow-private-network"] = "true"
        return headers

    def _knows_host(self) -> bool:
        if not (host := _HOST.fullmatch(self._host)):
            return "*" in self._settings.access.hosts
        name = _name(host)
        private = not name or name in _OWN_NAMES or name.endswith(_PRIVATE_SUFFIXES) or _address(name) is not None
        return private or _listed(name, self._settings.access.hosts)

    def _trusts(self, text: str) -> bool:
        listed = self._settings.access.origins
        if not (origin := _ORIGIN.fullmatch(text)):
            return "*" in listed or (text == "null" and text in listed)
        if origin["scheme"] in _APP_SCHEMES or _listed(text, listed):
            return True
        # Not any address: anyone can serve a page from one. The scheme may differ, behind a proxy that ends TLS.
        name, host = _name(origin), _HOST.fullmatch(self._host)
        same_address = _address(name) is not None and host is not None and name == _name(host)
        return origin["scheme"] in ("http", "https") and (
            origin["authority"] == self._host or same_address or _is_own(name)
        )


def _name(authority: re.Match[str]) -> str:
    return authority["v6"] or authority["name"].removesuffix(".")


@functools.lru_cache(maxsize=256)
def _is_own(name: str) -> bool:
    if (address := _address(name)) is not None:
        return address.is_loopback or address.is_unspecified
    return name in _OWN_NAMES or name.endswith(".localhost")


@functools.lru_cache(maxsize=256)
def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _listed(text: str, patterns: Iterable[str]) -> bool:
    # A bracket belongs to an IPv6 address.
    return any(fnmatchcase(text, pattern.replace("[", "[[]")) for pattern in patterns)
