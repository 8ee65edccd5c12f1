"""Refuses settings that would let someone in by accident, and spells origins and hosts as browsers do."""

import re

from msgspec.structs import replace

from lmedge_config.addresses import is_loopback
from lmedge_config.issued_keys import with_stored_keys
from lmedge_config.schema import Access, Settings, SettingsError

_ORIGIN = re.compile(r"\*|null|[a-z*][a-z0-9+.*-]*://[^/\s@?#]+")
_DEFAULT_PORT = re.compile(r"^(http://.*):80$|^(https://.*):443$")
_HOST = re.compile(r"(?:https?://)?([\w.*-]+?)\.?(?::(?:\d+|\*))?/?")


def check_exposure(settings: Settings) -> None:
    if not (with_stored_keys(settings).keys or settings.access.allow_no_keys or is_loopback(settings.host)):
        raise SettingsError(
            f"listening on {settings.host} with no keys would let anyone who can reach the port use the nodes and "
            "read the traces. Run `lmedge keys add NAME`, or set `keys` in the settings file, or accept that with "
            "--allow-no-keys (LMEDGE_ALLOW_NO_KEYS, access.allow_no_keys)."
        )


def checked_access(access: Access) -> Access:
    return replace(access, origins=tuple(map(_origin, access.origins)), hosts=tuple(map(_host, access.hosts)))


def _origin(typed: str) -> str:
    origin = _DEFAULT_PORT.sub(r"\1\2", typed.lower().removesuffix("/"))
    if not _ORIGIN.fullmatch(origin):
        raise SettingsError(f"access.origins takes origins such as https://chat.example.com, or '*', not {typed!r}")
    return origin


def _host(typed: str) -> str:
    if not (host := _HOST.fullmatch(typed.lower())):
        raise SettingsError(f"access.hosts takes names such as llm.example.com, or '*', not {typed!r}")
    return host[1]
