"""Asks one node what it has installed and loaded, and tells it what to unload."""

import asyncio
import contextlib
import errno
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import aiohttp
import msgspec
from aiohttp.http import HttpProcessingError

from lmedge_config.schema import NodeSettings
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import error_text
from lmedge_proxy.backends.ollama.expiries import Expiries
from lmedge_proxy.backends.ollama.listing import ROUTED, Entry, Listing, Shown, Version, describe, without_folders
from lmedge_proxy.backends.pauses import awake_timeout
from lmedge_proxy.backends.reach import tls, without_secrets
from lmedge_proxy.backends.shortages import shortage
from lmedge_router.state.keep_alive import Range
from lmedge_router.state.node import Loaded

_TIMEOUT_S = 5.0
_SHOWS_AT_ONCE = 4
_MAX_REPLY_BYTES = 16 * 2**20

_Reply = TypeVar("_Reply")


class NoAnswer(Exception):
    """The message completes a sentence that starts with the node's name."""


class Refused(NoAnswer):
    """No connection could be made."""


class NotAsked(NoAnswer):
    """LMEdge itself lacked something, which says nothing of the node."""


class Inventory:
    def __init__(self, node: NodeSettings, one_of_many: bool = False) -> None:
        """`one_of_many` shows its tags one at a time, since each further connection to every node adds up."""
        self._node = node
        self._session = aiohttp.ClientSession(
            headers={"Accept-Encoding": "identity"},
            timeout=aiohttp.ClientTimeout(),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )
        # The latest reply to /api/tags, which seldom changes, and what it lists.
        self._listing: tuple[bytes, Sequence[Entry]] | None = None
        self._described: dict[Entry, Tag] = {}
        self._shows = asyncio.Semaphore(1 if one_of_many else _SHOWS_AT_ONCE)
        # Apart, so that no client can hold up a poll.
        self._descriptions = asyncio.Semaphore(_SHOWS_AT_ONCE)
        self._expiries = Expiries()
        self._date = ""  # the node's clock, as of its latest reply
        # The latest listings.
        self.installed: Sequence[Entry] = ()
        self.in_memory: Sequence[Entry] = ()
        self.keep_alives: dict[str, Range] = {}

    async def aclose(self) -> None:
        await self._session.close()

    async def version(self) -> str:
        with unless_unanswered():
            return (await self._ask("/api/version", Version)).version
        return ""

    async def tags(self, cloud_models: bool = False) -> list[Tag]:
        listed = await self._listed()
        entries = [entry for entry in listed if entry.is_local or cloud_models]
        self._described = {entry: self._described[entry] for entry in entries if entry in self._described}
        if unknown := [entry for entry in entries if entry not in self._described]:
            for failure in await asyncio.gather(*map(self._show, unknown), return_exceptions=True):
                if failure:
                    raise failure
        self.installed = entries
        # A tag that could not be shown is usable by what its listing says, and is asked about again.
        return [self._described.get(entry) or describe(entry, Shown()) for entry in entries]

    async def loaded(self) -> list[Loaded]:
        self.in_memory = (await self._ask("/api/ps", Listing)).models or ()
        self.keep_alives = self._expiries.keep_alives(self.in_memory, self._date)
        return [entry.as_loaded() for entry in self.in_memory]

    async def description(self, model: str, verbose: bool) -> bytes:
        """The node's reply to /api/show, fit for a client. A verbose one has a whole vocabulary, left undecoded."""
        async with self._descriptions:
            given = await self._ask("/api/show", dict[str, msgspec.Raw], {"model": model, "verbose": verbose})
        shown: dict[str, Any] = dict(given)
        if "modelfile" in given:
            shown["modelfile"] = without_folders(_decoded("/api/show", given["modelfile"], str))
        if "details" in given:
            details = shown["details"] = _decoded("/api/show", given["details"], dict[str, Any])
            details["parent_model"] = without_folders(str(details.get("parent_model") or ""))
        return msgspec.json.encode(shown)

    async def unload(self, model: str) -> None:
        await self._ask("/api/generate", dict[str, Any], {"model": model, "keep_alive": 0})

    def forget(self) -> None:
        """A node that comes back may have been upgraded, and capabilities depend on the version."""
        self._described, self.in_memory = {}, ()

    async def _listed(self) -> Sequence[Entry]:
        body = await self._read("/api/tags")
        if self._listing is None or self._listing[0] != body:
            listed = _decoded("/api/tags", body, Listing).models or ()
            # As when OLLAMA_HOST, set for the clients' sake, makes it its own node. Requests would go round for ever.
            if any(entry.details.format == ROUTED for entry in listed):
                raise NoAnswer("is LMEdge, not Ollama: name the Ollama server with --node or nodes")
            self._listing = body, listed
        return self._listing[1]

    async def _show(self, entry: Entry) -> None:
        async with self._shows:
            with unless_unanswered():
                self._described[entry] = describe(entry, await self._ask("/api/show", Shown, {"model": entry.name}))

    async def _ask(self, path: str, reply: type[_Reply], sent: object = None) -> _Reply:
        return _decoded(path, await self._read(path, sent), reply)

    async def _read(self, path: str, sent: object = None) -> bytes:
        try:
            async with awake_timeout(_TIMEOUT_S):
                status, body = await self._fetch(path, sent)
        except TimeoutError:
            raise NoAnswer(f"did not answer within {_TIMEOUT_S:.0f} s") from None
        except (aiohttp.ClientError, HttpProcessingError, OSError, MemoryError, RuntimeError) as error:
            if cause := shortage(error):
                raise NotAsked(f"could not be asked, since LMEdge {cause}") from None
            if isinstance(error, RuntimeError):
                raise
            kind = Refused if isinstance(error, aiohttp.ClientConnectorError) else NoAnswer
            raise kind(f"cannot be reached ({without_secrets(_cause(error), self._node)})") from None
        if status in (401, 403, 407):
            raise NoAnswer(f"answered {path} with HTTP {status}: see nodes.headers")
        if status != 200:
            text = error_text(without_secrets(body.decode(errors="replace"), self._node))[:80]
            raise NoAnswer(f"answered {path} with HTTP {status} {text}".strip())
        return body

    async def _fetch(self, path: str, sent: object) -> tuple[int, bytes]:
        if self._session.closed:
            raise NoAnswer("has left the cluster")
        node, body = self._node, bytearray()
        async with self._session.request(
            "POST" if sent else "GET",
            f"{node.url}{path}",
            json=sent,
            headers=node.headers,
            ssl=tls(node.ca_file) if node.url.startswith("https:") else True,
            allow_redirects=False,
        ) as response:
            while part := await response.content.readany():
                body += part
                if len(body) > _MAX_REPLY_BYTES:
                    raise NoAnswer(f"answered {path} with over {_MAX_REPLY_BYTES // 2**20} MiB")
        self._date = response.headers.get("Date", "")
        return response.status, bytes(body)


@contextlib.contextmanager
def unless_unanswered() -> Iterator[None]:
    """For what a node can be used without. A question that was never put is not taken as unanswered."""
    try:
        yield
    except NotAsked:
        raise
    except NoAnswer:
        pass


def _decoded(path: str, data: bytes | msgspec.Raw, shape: type[_Reply]) -> _Reply:
    try:
        return msgspec.json.decode(data, type=shape)
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise NoAnswer(f"did not answer {path} as Ollama does") from None


def _cause(error: BaseException) -> str:
    """The operating system's reason, without the address and the options that aiohttp wraps it in."""
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.ClientPayloadError | HttpProcessingError):
        return "its reply is cut short, or is not HTTP"
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it hung up without an answer"
    while error.__cause__:
        error = error.__cause__
    # A name with several addresses fails with one text for all of them.
    if isinstance(error, ConnectionRefusedError) or f"[Errno {errno.ECONNREFUSED}]" in str(error):
        return "connection refused"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
