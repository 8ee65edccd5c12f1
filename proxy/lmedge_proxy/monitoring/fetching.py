"""One GET from a source of readings, bounded in time and size."""

import base64
from collections.abc import Mapping
from urllib.parse import unquote_to_bytes, urlsplit

from aiohttp import ClientError, ClientSession
from aiohttp.http import HttpProcessingError

from lmedge_proxy.backends.pauses import awake_timeout
from lmedge_proxy.backends.shortages import shortage
from lmedge_proxy.backends.transport import read_up_to

_TIMEOUT_S = 5.0
_MAX_REPLY_BYTES = 8 * 2**20


class Unreadable(Exception):
    """The message completes a sentence that starts with the source's name."""


def basic_authentication(url: str) -> dict[str, str]:
    """The header for a URL's user name and password, if it has any."""
    parts = urlsplit(url)
    if parts.username is None:
        return {}
    pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
    return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


async def fetch(
    client: ClientSession, url: str, headers: Mapping[str, str] | None = None, params: Mapping[str, str] | None = None
) -> tuple[int, bytes]:
    """Returns the status and the body. A header in `headers` replaces the one that the URL's user name would give."""
    headers, parts = {**basic_authentication(url), **(headers or {})}, urlsplit(url)
    url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    try:
        asking = client.get(url, headers=headers, params=params, allow_redirects=False)
        async with awake_timeout(_TIMEOUT_S), asking as response:
            body = await read_up_to(response, _MAX_REPLY_BYTES + 1)
    except TimeoutError:
        raise Unreadable(f"did not answer in {_TIMEOUT_S:g} s") from None
    except (ClientError, HttpProcessingError, OSError) as error:
        if cause := shortage(error):
            raise Unreadable(f"could not be asked, since LMEdge {cause}") from None
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        problem = "has a certificate that is not trusted (monitoring.ca_file)" if untrusted else "cannot be reached"
        raise Unreadable(problem) from None
    if len(body) > _MAX_REPLY_BYTES:
        raise Unreadable(f"sent more than {_MAX_REPLY_BYTES // 2**20} MiB")
    return response.status, body
