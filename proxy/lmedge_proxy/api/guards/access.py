"""Who is calling. With no keys, everyone is an admin."""

import hashlib
import hmac
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lmedge_config.issued_keys import digest_of
from lmedge_config.schema import Key, Settings
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.job import ANYONE, Client


class Caller(NamedTuple):
    name: str | None
    admin: bool
    client: Client = ANYONE
    key: Key | None = None

    def require_admin(self, purpose: str) -> None:
        if not self.admin:
            raise RequestError(403, "admin_required", f"An admin key is needed to {purpose}.")


def identify(keys: Sequence[Key], headers: Mapping[str, str], address: str = "") -> Caller:
    if not keys:
        return Caller(None, admin=True, client=Client(address))
    key = _presented(keys, headers)
    return Caller(key.name, key.admin, Client(address, key.models), key)


def check_scraper(settings: Settings, headers: Mapping[str, str]) -> None:
    if secret := settings.access.metrics_key:
        key = _presented([*settings.keys, Key("metrics", secret, admin=True)], headers)
        if not key.admin:
            raise RequestError(403, "admin_required", "/metrics needs access.metrics_key or an admin key.")


def offers_key(headers: Mapping[str, str]) -> bool:
    return bool(_offered(headers))


def _offered(headers: Mapping[str, str]) -> list[bytes]:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    # Both headers are tried: an SDK insists on a bearer token, and a gateway may put its own there.
    texts = (token if scheme.lower() == "bearer" else "", headers.get("x-api-key", ""))
    return [_digest(sent) for text in texts if (sent := _as_sent(text).strip())]


def _presented(keys: Sequence[Key], headers: Mapping[str, str]) -> Key:
    offered = _offered(headers)
    known = [(digest_of(key), key) for key in keys]
    # Digests hide a key's length, and every key is compared, so that the time does not tell which one matched.
    if found := [key for sent in offered for digest, key in known if hmac.compare_digest(sent, digest)]:
        return found[0]
    problem = "The API key is not valid." if offered else "An API key is needed: send `Authorization: Bearer KEY`."
    raise RequestError(401, "invalid_api_key", problem)


def _as_sent(header: str) -> bytes:
    """The server reads a header's bytes as Latin-1, whatever they were."""
    try:
        return header.encode("latin-1")
    except UnicodeEncodeError:
        return header.encode(errors="surrogatepass")


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
