"""What LMEdge needs from a kind of model server. docs/how-it-works/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from lmedge_config.schema import Timeouts
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.entries import Entry, description_of, entry_for
from lmedge_proxy.backends.faults import BadRequest, CannotResume, NoAnswer
from lmedge_proxy.backends.resuming import Begun, Continuation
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


class PullStep(Struct, frozen=True, omit_defaults=True):
    """A line of progress, in the form that Ollama's clients know."""

    status: str
    digest: str = ""  # of the layer that is being downloaded
    total: Annotated[int, Meta(ge=0, le=2**50)] = 0  # bytes
    completed: Annotated[int, Meta(ge=0, le=2**50)] = 0


class Backend(ABC):
    """One for each node, made anew after it was down. A method with a watchdog raises NodeFault, the rest NoAnswer."""

    kind = ""  # as `nodes.kind` and the status name it
    can_pull = False

    def __init__(self, transport: Transport) -> None:
        self._http, self._node = transport, transport.node

    @abstractmethod
    async def recognises(self) -> bool:
        """Whether the node runs this kind of server. It is asked of every node, so `Unexpected` counts as no."""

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

    def notes(self, request: ChatRequest, tag: Tag) -> Iterable[str]:
        """Sentences for the client, on what `generate` leaves out of the request."""
        return ()

    async def continuation(
        self, request: ChatRequest, begun: Begun, tag: Tag, window: int | None, watchdog: Watchdog
    ) -> Continuation:
        """What to give `generate` for the rest of a broken answer. The node must be seen to continue it."""
        raise CannotResume(self._node.name, "is not known to continue an answer")

    async def embed(self, request: EmbeddingRequest, tag: Tag, window: Window, watchdog: Watchdog) -> Embedded:
        raise BadRequest(self._node.name, "cannot embed")

    async def unload(self, tag: Tag) -> None:
        raise NoAnswer("cannot unload its models")

    async def pull(self, name: str, insecure: bool, timeouts: Timeouts, note: Callable[[PullStep], None]) -> None:
        """Has the node download a model, and returns once it has. Raises NodeFault."""
        raise BadRequest(self._node.name, "cannot pull")

    def installed(self) -> Sequence[Entry]:
        """For clients of /api/tags. Unless the server has such a listing, this and the next two come from its tags."""
        return [entry_for(tag, self._node.default_window(tag)) for tag in self._node.tags.values()]

    def in_memory(self) -> Sequence[Entry]:
        """For clients of /api/ps."""
        tags = zip(self._node.tags.values(), self.installed(), strict=True)
        return [entry for tag, entry in tags if tag.weights in self._node.resident]

    async def describe(self, tag: Tag, verbose: bool) -> bytes:
        """The reply to a client's /api/show."""
        return description_of(tag, self._node.default_window(tag))
