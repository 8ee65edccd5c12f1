"""Who is calling. With no keys in the settings, everyone is an admin."""

import hmac
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lmedge_config.schema import Key
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.dispatch.job import ANYONE, Client
from lmedge_proxy.errors import RequestError


class Caller(NamedTuple):
    name: str | None
    admin: bool
    client: Client = ANYONE

    def check(self, request: ChatRequest) -> None:
        if request.preferences.node:
            self.require_admin("pin a node")

    def require_admin(self, purpose: str) -> None:
        if not self.admin:
            raise RequestError(403, "admin_required", f"An admin key is needed to {purpose}.")


def identify(keys: Sequence[Key], headers: Mapping[str, str]) -> Caller:
    if not keys:
        return Caller(None, admin=True)
    scheme, _, token = headers.get("authorization", "").partition(" ")
    offered = (token.strip() if scheme.lower() == "bearer" else headers.get("x-api-key", "")).encode("latin-1")
    for key in keys:
        if hmac.compare_digest(offered, key.key.encode()):
            return Caller(key.name, key.admin)
    problem = "The API key is not valid." if offered else "An API key is needed: send `Authorization: Bearer KEY`."
    raise RequestError(401, "invalid_api_key", problem)
