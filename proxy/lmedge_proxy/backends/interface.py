"""What LMEdge needs from a kind of model server. docs/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.entries import Entry
from lmedge_proxy.backends.faults import BadRequest, NoAnswer
from lmedge_proxy.backends.transport import Sink, Transport
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_router.embedding.windows import Window
from lmedge_router.state.changes import LoadedListed, TagsListed

MOST_DIMENSIONS = 16_384
# This many take a few milliseconds to decode or encode, after which other requests get their turn.
NUMBERS_AT_ONCE = 16_384

# One row for each text. They are doubles, so that each number is written out again as the node wrote it.
Vectors = NDArray[np.float64]


class Embedded(NamedTuple):
    vectors: Vectors
    timings: Timings


class Backend(ABC):
    """One for each node, made anew after it was down. `generate` and `embed` raise NodeFault, the rest NoAnswer."""

    # The latest listings, for clients of /api/tags and /api/ps.
    installed: Sequence[Entry] = ()
    in_memory: Sequence[Entry] = ()

    def __init__(self, transport: Transport) -> None:
        self._http, self._node = transport, transport.node

    async def recognises(self) -> bool:
        """Whether the node runs this kind of server. It is asked of every node, so an error counts as no."""
        return True

    @abstractmethod
    async def list_tags(self, cloud_models: bool) -> TagsListed:
        """Is called at every poll. Models that the node forwards to a cloud are left out unless they are wanted."""

    async def list_loaded(self) -> LoadedListed:
        """Is called at every poll. A tag that does not load on demand need not be listed."""
        return LoadedListed(())

    @abstractmethod
    async def generate(
        self, request: ChatRequest, tag: Tag, window: int | None, watchdog: Watchdog, sink: Sink
    ) -> None:
        """Gives `sink` the answer's events, ending with a Done that counts the tokens. See `request.load_only`."""

    def notes(self, request: ChatRequest) -> Iterable[str]:
        """Sentences for the client, on what `generate` leaves out of the request."""
        return ()

    async def embed(self, request: EmbeddingRequest, tag: Tag, window: Window, watchdog: Watchdog) -> Embedded:
        raise BadRequest(self._node.name, "cannot embed")

    async def describe(self, tag: Tag, verbose: bool) -> bytes:
        """The reply to a client's /api/show."""
        raise NoAnswer("cannot describe its models")

    async def unload(self, tag: Tag) -> None:
        raise NoAnswer("cannot unload its models")
