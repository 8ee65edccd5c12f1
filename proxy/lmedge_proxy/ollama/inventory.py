"""Asks one node what it has installed and loaded."""

import asyncio
import contextlib
from typing import TypeVar

import httpx
import msgspec

from lmedge_config.schema import NodeSettings
from lmedge_predictors.tag import Tag
from lmedge_proxy.ollama.faults import error_text
from lmedge_proxy.ollama.listing import Entry, Listing, Shown, Version, describe
from lmedge_proxy.ollama.reach import tls, without_secrets
from lmedge_router.node import Loaded

_TIMEOUT_S = 5.0
_SHOWS_AT_ONCE = 4
_MAX_REPLY_BYTES = 16 * 2**20

_Reply = TypeVar("_Reply")


class NoAnswer(Exception):
    """The message completes a sentence that starts with the node's name."""


class Refused(NoAnswer):
    """No connection could be made."""


class Inventory:
    def __init__(self, node: NodeSettings) -> None:
        self._node = node
        # HTTP_PROXY is meant for the internet, and would send the cluster's traffic out to it.
        self._client = httpx.AsyncClient(
            base_url=node.url,
            headers={"Accept-Encoding": "identity", **node.headers},
            timeout=None,
            trust_env=False,
            verify=tls(node.ca_file),
        )
        self._described: dict[Entry, Tag] = {}
        self._shows = asyncio.Semaphore(_SHOWS_AT_ONCE)

    async def aclose(self) -> None:
        await self._client.aclose()

    async def version(self) -> str:
        with contextlib.suppress(NoAnswer):
            return (await self._ask("/api/version", Version)).version
        return ""

    async def tags(self, cloud_models: bool = False) -> list[Tag]:
        listed = (await self._ask("/api/tags", Listing)).models or ()
        entries = [entry for entry in listed if entry.is_local or cloud_models]
        self._described = {entry: self._described[entry] for entry in entries if entry in self._described}
        await asyncio.gather(*(self._show(entry) for entry in entries if entry not in self._described))
        # A tag that could not be shown is usable by what its listing says, and is asked about again.
        return [self._described.get(entry) or describe(entry, Shown()) for entry in entries]

    async def loaded(self) -> list[Loaded]:
        return [entry.as_loaded() for entry in (await self._ask("/api/ps", Listing)).models or ()]

    def forget(self) -> None:
        """A node that comes back may have been upgraded, and capabilities depend on the version."""
        self._described = {}

    async def _show(self, entry: Entry) -> None:
        async with self._shows:
            with contextlib.suppress(NoAnswer):
                self._described[entry] = describe(entry, await self._ask("/api/show", Shown, entry.name))

    async def _ask(self, path: str, reply: type[_Reply], model: str | None = None) -> _Reply:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                status, body = await self._fetch(path, model)
        except TimeoutError:
            raise NoAnswer(f"did not answer within {_TIMEOUT_S:.0f} s") from None
        except httpx.HTTPError as error:
            kind = Refused if isinstance(error, httpx.ConnectError) else NoAnswer
            raise kind(f"cannot be reached ({_cause(error)})") from None
        if status in (401, 403, 407):
            raise NoAnswer(f"answered {path} with HTTP {status}: see nodes.headers")
        if status != 200:
            text = error_text(without_secrets(body.decode(errors="replace"), self._node))[:80]
            raise NoAnswer(f"answered {path} with HTTP {status} {text}".strip())
        try:
            return msgspec.json.decode(body, type=reply)
        except (ValueError, msgspec.DecodeError, RecursionError):
            raise NoAnswer(f"did not answer {path} as Ollama does") from None

    async def _fetch(self, path: str, model: str | None) -> tuple[int, bytes]:
        body = bytearray()
        async with self._client.stream("POST" if model else "GET", path, json=model and {"model": model}) as response:
            async for part in response.aiter_raw():
                body += part
                if len(body) > _MAX_REPLY_BYTES:
                    raise NoAnswer(f"answered {path} with over {_MAX_REPLY_BYTES // 2**20} MiB")
        return response.status_code, bytes(body)


def _cause(error: BaseException) -> str:
    """The operating system's reason, which httpx buries under "All connection attempts failed"."""
    while deeper := error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__ or error.__context__:
        error = deeper
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
