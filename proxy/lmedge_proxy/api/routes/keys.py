"""The routes that list, issue and revoke keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from litestar import Response, delete, get, post

from lmedge_config.issued_keys import KeyRefused, KeyShown, KeyWanted, describe
from lmedge_proxy.api.bodies.decoding import decode_body
from lmedge_proxy.api.routes.entry import AnyRequest, admit, untraced
from lmedge_proxy.errors import RequestError

_STATUSES = {"invalid_value": 400, "key_not_found": 404, "key_exists": 409, "key_needed": 409}


@get("/lmedge/v1/keys")
async def list_keys(request: AnyRequest) -> dict[str, object]:
    proxy, caller = admit(request)
    caller.require_admin("list the keys")
    await proxy.peers.catch_up()
    return {"object": "list", "data": [describe(key) for key in proxy.settings.keys]}


@post("/lmedge/v1/keys", status_code=200)
async def add_key(request: AnyRequest) -> Response[KeyShown]:
    admit(request)[1].require_admin("add a key")
    proxy, _, wanted = await untraced(request, partial(decode_body, shape=KeyWanted), is_free_for_admins=True)
    await proxy.peers.catch_up()
    with _refusals_as_errors():
        issued = await proxy.maintenance.keyring.add(wanted)
    await proxy.peers.flush()
    return Response(issued, headers={"cache-control": "no-store"})


@delete("/lmedge/v1/keys/{name:str}", status_code=200)
async def revoke_key(request: AnyRequest) -> dict[str, object]:
    proxy, caller = admit(request)
    caller.require_admin("revoke a key")
    await proxy.peers.catch_up()
    with _refusals_as_errors():
        await proxy.maintenance.keyring.revoke(name := request.path_params["name"])
    await proxy.share_change()
    return {"name": name, "revoked": True, "keys_left": len(proxy.settings.keys)}


@contextmanager
def _refusals_as_errors() -> Iterator[None]:
    try:
        yield
    except KeyRefused as refusal:
        raise RequestError(_STATUSES[refusal.code], refusal.code, str(refusal)) from None


ROUTES = (list_keys, add_key, revoke_key)
