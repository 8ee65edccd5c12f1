"""The route that says who used what."""

import asyncio
import time
from typing import Literal

from litestar import Response, get
from msgspec import Struct

from lmedge_config.moments import moment
from lmedge_proxy.api.bodies.decoding import convert
from lmedge_proxy.api.routes.entry import AnyRequest, admit
from lmedge_proxy.errors import invalid
from lmedge_proxy.registry.usage import Group, Usage, UsageQuery, as_csv


class Period(Struct):
    since: str = ""
    until: str = ""

    def moments(self) -> tuple[float | None, float | None]:
        since, until = _moment("since", self.since), _moment("until", self.until)
        if since is not None and until is not None and until < since:
            raise invalid("until", "is before since")
        return since, until


class _Query(Period):
    by: Group = "key"
    format: Literal["json", "csv"] = "json"


@get("/lmedge/v1/usage")
async def usage(request: AnyRequest) -> Response[Usage | bytes]:
    proxy, caller = admit(request)
    asked = convert(dict(request.query_params), _Query, "")
    query = UsageQuery(asked.by, *asked.moments(), owner=None if caller.admin else caller.name)
    # A sum keeps the registry's thread for a moment, so it counts against an ordinary key's limits.
    async with proxy.quotas.admitted(query.owner, proxy.settings):
        await proxy.peers.catch_up()
        rows = await proxy.recorder.read(lambda store: store.usage(query))
    if asked.format == "csv":
        headers = {"content-disposition": f'attachment; filename="lmedge-usage-by-{query.by}.csv"'}
        return Response(
            (await asyncio.to_thread(as_csv, query.by, rows)).encode(), headers=headers, media_type="text/csv"
        )
    return Response(Usage.of(query, rows, proxy.settings.registry.store_users))


def _moment(name: str, text: str) -> float | None:
    try:
        return moment(text, time.time()) if text else None
    except ValueError as error:
        raise invalid(name, str(error)) from None


ROUTES = (usage,)
