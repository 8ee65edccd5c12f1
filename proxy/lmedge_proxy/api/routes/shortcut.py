"""Takes requests for work past Litestar, whose layers cost time and stay in memory for as long as a request waits.

Only a request that would surely reach its route goes this way. Litestar refuses or routes all others.
"""

import re
from collections.abc import Awaitable, Mapping
from typing import cast

from litestar.types import Receive, Scope

from lmedge_proxy.api.guards.access import identify
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.routes.entry import WorkFor, served
from lmedge_proxy.api.routes.table import ROUTES
from lmedge_proxy.errors import RequestError

_WORK_FOR: dict[str, WorkFor] = {
    path: route.opt["work_for"] for route in ROUTES if "work_for" in route.opt for path in route.paths
}
# Litestar refuses a malformed Host, so any unusual one is left to it.
_PLAIN_HOST = re.compile(r"[A-Za-z0-9.:-]+")


def shortcut(proxy: Proxy, headers: Mapping[str, str], scope: Scope, receive: Receive) -> Awaitable[None] | None:
    """Serves the request when it is awaited. None leaves the request to Litestar."""
    work_for = _WORK_FOR.get(scope["path"])
    if not (work_for and scope.get("method") == "POST" and _PLAIN_HOST.fullmatch(headers.get("host", ""))):
        return None
    try:
        caller = identify(proxy.settings.keys, headers, client[0] if (client := scope["client"]) else "")
    except RequestError:
        return None
    serving = served(proxy, caller, work_for, headers, scope, receive)
    # Nothing reads the raw headers again, and they would stay in memory while the request waits.
    cast("list[object]", scope["headers"]).clear()
    return serving
