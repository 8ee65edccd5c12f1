"""The forms of the setting `redis`."""

from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from lmedge_config.addresses import redacted
from lmedge_config.schema import SettingsError

_PLAIN, _SENTINEL = ("redis", "rediss", "unix"), ("redis+sentinel", "rediss+sentinel")
_SENTINEL_PORT = 26_379
_SENTINEL_FORM = "redis+sentinel://host:26379,other:26379/MASTER"


class Sentinels(NamedTuple):
    addresses: list[tuple[str, int]]
    master: str
    credentials: dict[str, str]  # the sentinels' own
    url: str  # the master's, with a made-up host


def checked_redis_url(typed: str) -> str:
    scheme, colon, rest = (typed if "://" in typed else f"redis://{typed}").partition("://")
    url = scheme.lower().replace("valkey", "redis") + colon + rest
    if url.partition(colon)[0] not in (*_PLAIN, *_SENTINEL):
        raise SettingsError(f"redis must be a URL like redis://localhost:6379, not {redacted(typed)!r}")
    try:
        if sentinels_of(url) is None:
            _ = urlsplit(url).port
    except ValueError:
        # Neither the URL nor the error, which would quote part of a password that has a / or a #.
        raise SettingsError(
            f"redis must look like redis://:PASSWORD@host:6379/0 or {_SENTINEL_FORM}. "
            "Percent-encode any / ? # or [ in the password."
        ) from None
    return url


def sentinels_of(url: str) -> Sentinels | None:
    """None for the URL of a single server. Raises ValueError if it is malformed."""
    scheme, _, rest = url.partition("://")
    if scheme not in _SENTINEL:
        return None
    authority, _, rest = rest.partition("/")
    login, at, hosts = authority.rpartition("@")
    path, _, query = rest.partition("?")
    master, _, database = path.partition("/")
    parts = [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
    if not (master and all(part.hostname for part in parts)):
        raise ValueError(_SENTINEL_FORM)
    options = dict(parse_qsl(query))
    own = {name: options.pop(f"sentinel_{name}") for name in ("username", "password") if f"sentinel_{name}" in options}
    return Sentinels(
        addresses=[(part.hostname or "", part.port or _SENTINEL_PORT) for part in parts],
        master=unquote(master),
        credentials=own,
        url=f"{scheme.partition('+')[0]}://{login}{at}master/{database}?{urlencode(options)}",
    )
