"""What one replica finds out and the others should know.

Findings are stored in Redis: a field may be added with a default, and any other change needs a new format version.
None holds a request's text, or a time that another replica would compare with its own clock.
"""

from collections.abc import Callable

from msgspec import Struct

from lmedge_proxy.registry.trace import Trace
from lmedge_router.ticket import Placement


class Traced(Struct, tag="traced"):
    trace: Trace


class Labelled(Struct, tag="labelled"):
    trace: Trace  # as it was before; a replica may be too new to have it
    correct: bool
    run: str | None = None


class Joined(Struct, tag="joined"):
    pass


class Chose(Struct, tag="chose"):
    """The weights that an embedding model's name stands for."""

    tag: str
    node: str
    digest: str


class Answered(Struct, tag="answered"):
    placement: Placement
    took_s: float
    context: int | None = None  # a hash of the tokens that /api/generate returned


class Called(Struct, tag="called"):
    call_id: str
    tag: str


class Down(Struct, tag="down"):
    node: str
    fault: str


class Changed(Struct, tag="changed"):
    """It is back, or lists other tags."""

    node: str


class BreakerOpened(Struct, tag="benched"):
    node: str
    tag: str  # empty for the whole node
    reason: str
    length_s: float


class Recovered(Struct, tag="recovered"):
    node: str
    tag: str
    took_s: float


class TooLarge(Struct, tag="toolarge"):
    node: str
    tag: str
    window: int


class Loaded(Struct, tag="loaded"):
    node: str
    tag: str
    window: int
    pinned: bool


class Unloaded(Struct, tag="unloaded"):
    node: str
    tag: str


class Embedded(Struct, tag="embedded"):
    node: str
    tag: str
    tokens: float
    time_s: float
    load_s: float
    widened_window: int


OfNode = Down | Changed | BreakerOpened | Recovered | TooLarge | Loaded | Unloaded | Embedded
ReplicaMessage = Traced | Labelled | Joined | Chose | Answered | Called | OfNode
# Sends a message to the other replicas. Without Redis there are none.
Tell = Callable[[ReplicaMessage], None] | None
