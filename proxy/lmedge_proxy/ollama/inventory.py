"""Asks one node what it has installed and loaded, and tells it what to unload."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any, TypeVar

import httpx
import msgspec

from lmedge_config.schema import NodeSettings
from lmedge_predictors.tag import Tag
from lmedge_proxy.ollama.faults import error_text
from lmedge_proxy.ollama.listing import ROUTED, Entry, Listing, Shown, Version, describe, without_folders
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
        # Apart, so that no client can hold up a poll.
        self._descriptions = asyncio.Semaphore(_SHOWS_AT_ONCE)
        # The latest listings.
        self.installed: Sequence[Entry] = ()
        self.in_memory: Sequence[Entry] = ()

    async def aclose(self) -> None:
        await self._client.aclose()

    async def version(self) -> str:
        with contextlib.suppress(NoAnswer):
            return (await self._ask("/api/version", Version)).version
        return ""

    async def tags(self, cloud_models: bool = False) -> list[Tag]:
        listed = (await self._ask("/api/tags", Listing)).models or ()
        # As when OLLAMA_HOST, set for the clients' sake, makes it its own node. Requests would go round for ever.
        if any(entry.details.format == ROUTED for entry in listed):
            raise NoAnswer("is LMEdge, not Ollama: name the Ollama server with --node or nodes")
        entries = [entry for entry in listed if entry.is_local or cloud_models]
        self._described = {entry: self._described[entry] for entry in entries if entry in self._described}
        await asyncio.gather(*(self._show(entry) for entry in entries if entry not in self._described))
        self.installed = entries
        # A tag that could not be shown is usable by what its listing says, and is asked about again.
        return [self._described.get(entry) or describe(entry, Shown()) for entry in entries]

    async def loaded(self) -> list[Loaded]:
        self.in_memory = (await self._ask("/api/ps", Listing)).models or ()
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

    async def _show(self, entry: Entry) -> None:
        async with self._shows:
            with contextlib.suppress(NoAnswer):
                self._described[entry] = describe(entry, await self._ask("/api/show", Shown, {"model": entry.name}))

    async def _ask(self, path: str, reply: type[_Reply], sent: object = None) -> _Reply:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                status, body = await self._fetch(path, sent)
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
        return _decoded(path, body, reply)

    async def _fetch(self, path: str, sent: object) -> tuple[int, bytes]:
        if self._client.is_closed:
            raise NoAnswer("has left the cluster")
        body = bytearray()
        async with self._client.stream("POST" if sent else "GET", path, json=sent) as response:
            async for part in response.aiter_raw():
                body += part
                if len(body) > _MAX_REPLY_BYTES:
                    raise NoAnswer(f"answered {path} with over {_MAX_REPLY_BYTES // 2**20} MiB")
        return response.status_code, bytes(body)


def _decoded(path: str, data: bytes | msgspec.Raw, shape: type[_Reply]) -> _Reply:
    try:
        return msgspec.json.decode(data, type=shape)
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise NoAnswer(f"did not answer {path} as Ollama does") from None


def _cause(error: BaseException) -> str:
    """The operating system's reason, which httpx buries under "All connection attempts failed"."""
    while deeper := error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__ or error.__context__:
        error = deeper
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
