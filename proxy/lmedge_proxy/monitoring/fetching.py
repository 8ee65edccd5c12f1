"""One bounded GET. httpx is imported only if something is monitored."""

import base64
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias
from urllib.parse import unquote_to_bytes, urlsplit

from lmedge_proxy.backends.pauses import awake_timeout
from lmedge_proxy.backends.reach import tls
from lmedge_proxy.backends.shortages import shortage

if TYPE_CHECKING:
    import httpx

Client: TypeAlias = "httpx.AsyncClient"

_TIMEOUT_S = 5.0
_MAX_REPLY_BYTES = 8 * 2**20


class Unreadable(Exception):
    """The message completes a sentence that starts with the source's name."""


class Reply(NamedTuple):
    status: int
    body: bytes


def open_client(ca_file: str | None) -> Client:
    import httpx

    return httpx.AsyncClient(
        headers={"Accept-Encoding": "identity"}, timeout=None, trust_env=False, verify=tls(ca_file)
    )


def basic_authentication(url: str) -> dict[str, str]:
    """The header for a URL's user name and password, if it has any."""
    parts = urlsplit(url)
    if parts.username is None:
        return {}
    pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
    return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


async def fetch(
    client: Client,
    url: str,
    headers: Mapping[str, str] | None = None,
    params: Mapping[str, str] | None = None,
) -> Reply:
    import httpx

    body, headers = bytearray(), {**basic_authentication(url), **(headers or {})}
    try:
        # httpx logs each URL whole.
        url = str(httpx.URL(url).copy_with(userinfo=b""))
        async with awake_timeout(_TIMEOUT_S), client.stream("GET", url, headers=headers, params=params) as response:
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > _MAX_REPLY_BYTES:
                    raise Unreadable(f"sent more than {_MAX_REPLY_BYTES // 2**20} MiB")
    except TimeoutError:
        raise Unreadable(f"did not answer in {_TIMEOUT_S:g} s") from None
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
        if cause := shortage(error):
            raise Unreadable(f"could not be asked, since LMEdge {cause}") from None
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        problem = "has a certificate that is not trusted (monitoring.ca_file)" if untrusted else "cannot be reached"
        raise Unreadable(problem) from None
    return Reply(response.status_code, bytes(body))
