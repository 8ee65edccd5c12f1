"""Ollama's Host and Origin checks, which catch a proxy that forwards its client's headers."""

import ipaddress
import re
import socket

from aiohttp import web

_LOCAL_ORIGIN = re.compile(
    r"https?://(localhost|127\.0\.0\.1|0\.0\.0\.0)(:\d+)?|(app|file|tauri|vscode-webview|vscode-file)://.*"
)
_LOCAL_SUFFIXES = (".localhost", ".local", ".internal")


def is_allowed(request: web.Request) -> bool:
    host = request.headers.get("Host", "")
    return _is_local_host(host) and _is_trusted_origin(request.headers.get("Origin", ""), host)


def _is_trusted_origin(origin: str, host: str) -> bool:
    return origin in ("", f"http://{host}", f"https://{host}") or bool(_LOCAL_ORIGIN.fullmatch(origin))


def _is_local_host(host: str) -> bool:
    name = re.sub(r":\d+$", "", host).strip("[]").lower()
    try:
        return ipaddress.ip_address(name).is_private
    except ValueError:
        return name in ("", "localhost", socket.gethostname().lower()) or name.endswith(_LOCAL_SUFFIXES)
