"""Ollama as a backend."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import msgspec

from lmedge_config.model_names import tag_key
from lmedge_config.schema import Timeouts
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.entries import ROUTED, Entry
from lmedge_proxy.backends.faults import NoAnswer, NotAsked
from lmedge_proxy.backends.grammars.answer_schemas import schema_notes
from lmedge_proxy.backends.interface import Backend, Embedded, PullStep
from lmedge_proxy.backends.ollama import listing, versions
from lmedge_proxy.backends.ollama.chat_body import chat_body, path_for
from lmedge_proxy.backends.ollama.continuing import Continuing
from lmedge_proxy.backends.ollama.embedding import embed, embed_body
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.backends.ollama.expiries import Expiries
from lmedge_proxy.backends.ollama.pulling import pull
from lmedge_proxy.backends.ollama.reader import ChatReader
from lmedge_proxy.backends.resuming import Begun, Continuation
from lmedge_proxy.backends.transport import Sink, Transport, decoded
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_router.embedding.windows import Window
from lmedge_router.state.changes import LoadedListed, TagsListed
from lmedge_router.state.node import Loaded, NodeTraits

logger = logging.getLogger(__name__)

_SHOWS_AT_ONCE = 4

_Reply = TypeVar("_Reply")


class Ollama(Backend):
    kind = "ollama"
    can_pull = True

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        transport.closes_idle = False
        self._version: str | None = None
        self._listed: tuple[bytes, list[Entry]] | None = None  # the latest reply to /api/tags, which seldom changes
        self._described: dict[Entry, Tag] = {}
        self._shows = asyncio.Semaphore(1 if transport.one_of_many else _SHOWS_AT_ONCE)
        # Clients' calls to /api/show have their own limit, so that they cannot hold up a poll.
        self._clients_shows = asyncio.Semaphore(_SHOWS_AT_ONCE)
        self._expiries = Expiries()
        self._installed: list[Entry] = []
        self._in_memory: list[Entry] = []

    async def recognises(self) -> bool:
        await self._entries()
        return True

    async def list_tags(self, cloud_models: bool) -> TagsListed:
        entries = [entry for entry in await self._entries() if listing.is_local(entry) or cloud_models]
        self._described = {entry: self._described[entry] for entry in entries if entry in self._described}
        if unknown := [entry for entry in entries if entry not in self._described]:
            for failure in filter(None, await asyncio.gather(*map(self._show, unknown), return_exceptions=True)):
                raise failure
        if self._version is None:
            self._version = await self._ask_version()
        self._installed = entries
        # A tag that could not be shown is used as its entry describes it, and is asked about again at the next poll.
        tags = [self._described.get(entry) or listing.describe(entry, listing.Shown()) for entry in entries]
        traits = NodeTraits(lists_while_loading=versions.lists_while_loading(self._version))
        return TagsListed(tags, {tag.key: traits for tag in tags}, self._version)

    async def list_loaded(self) -> LoadedListed:
        self._in_memory = [*map(listing.for_clients, (await self._ask("/api/ps", listing.Listing)).models or ())]
        models = [
            Loaded(tag_key(each.name), each.context_length, each.size, each.size_vram) for each in self._in_memory
        ]
        return LoadedListed(models, self._expiries.keep_alives(self._in_memory, self._http.date))

    async def generate(
        self, request: ChatRequest, tag: Tag, window: int | None, watchdog: Watchdog, sink: Sink
    ) -> None:
        body = chat_body(request, tag, window, self._node.version)
        await self._http.stream(path_for(request), body, watchdog, classify, ChatReader(self._node.name, body), sink)

    def notes(self, request: ChatRequest, tag: Tag) -> Iterator[str]:
        return schema_notes(request, "Ollama")

    async def continuation(
        self, request: ChatRequest, begun: Begun, tag: Tag, window: int | None, watchdog: Watchdog
    ) -> Continuation:
        return await Continuing(self._http, tag, window, watchdog).continuation(request, begun)

    def installed(self) -> list[Entry]:
        return self._installed

    def in_memory(self) -> list[Entry]:
        return self._in_memory

    async def embed(self, request: EmbeddingRequest, tag: Tag, window: Window, watchdog: Watchdog) -> Embedded:
        return await embed(self._http, request, embed_body(request, tag, window), watchdog)

    async def describe(self, tag: Tag, verbose: bool) -> bytes:
        """The node's folders are taken out. A verbose reply has a whole vocabulary, which is left undecoded."""
        async with self._clients_shows:
            given = await self._ask("/api/show", dict[str, msgspec.Raw], {"model": tag.key, "verbose": verbose})
        shown: dict[str, Any] = dict(given)
        if "modelfile" in given:
            shown["modelfile"] = listing.without_folders(_decoded("/api/show", given["modelfile"], str))
        if "details" in given:
            details = shown["details"] = _decoded("/api/show", given["details"], dict[str, Any])
            details["parent_model"] = listing.without_folders(str(details.get("parent_model") or ""))
        return msgspec.json.encode(shown)

    async def unload(self, tag: Tag) -> None:
        await self._ask("/api/generate", dict[str, Any], {"model": tag.name, "keep_alive": 0})

    async def pull(self, name: str, insecure: bool, timeouts: Timeouts, note: Callable[[PullStep], None]) -> None:
        await pull(self._http, name, insecure, timeouts, note)

    async def _entries(self) -> list[Entry]:
        body = await self._http.ask("/api/tags")
        if self._listed is None or self._listed[0] != body:
            entries = _decoded("/api/tags", body, listing.Listing).models or ()
            # An OLLAMA_HOST that is meant for clients can make LMEdge its own node. Requests would go round for ever.
            if any(entry.details.format == ROUTED for entry in entries):
                raise NoAnswer("is LMEdge, not Ollama: name the Ollama server with --node or nodes")
            self._listed = body, [*map(listing.for_clients, entries)]
        return self._listed[1]

    async def _ask_version(self) -> str:
        version = ""
        with _optional():
            version = (await self._ask("/api/version", listing.Version)).version
        if version != self._node.version and (lack := versions.shortcoming(version)):
            logger.warning("Node %s %s", self._node.name, lack)
        return version

    async def _show(self, entry: Entry) -> None:
        async with self._shows:
            with _optional():
                shown = await self._ask("/api/show", listing.Shown, {"model": entry.name})
                self._described[entry] = listing.describe(entry, shown)

    async def _ask(self, path: str, reply: type[_Reply], sent: object = None) -> _Reply:
        return _decoded(path, await self._http.ask(path, sent), reply)


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    """Wraps a question that a node may fail and still be used. One that LMEdge could not send is still an error."""
    try:
        yield
    except NoAnswer as fault:
        if isinstance(fault, NotAsked):
            raise


def _decoded(path: str, data: bytes | msgspec.Raw, shape: type[_Reply]) -> _Reply:
    return decoded(data, shape, path, "Ollama")
