"""What one replica tells the others.

Messages are stored in Redis: a field may be added with a default, and any other change needs a new format version. None
holds a request's text, or a time that another replica would compare with its own clock.
"""

from collections.abc import Callable

from msgspec import Struct

from lmedge_config.issued_keys import KeyRecord
from lmedge_config.record_files import Record
from lmedge_proxy.registry.trace import Trace
from lmedge_router.ticket import Placement


class Traced(Struct, tag="traced"):
    trace: Trace


class Labelled(Struct, tag="labelled"):
    trace: Trace  # as it was before the label, for a replica that started too late to have it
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


class DrainRecord(Record, frozen=True, kw_only=True):
    drained: bool
    name: str
    tags: tuple[str, ...] = ()


class DrainChanged(Struct, tag="drain"):
    url: str  # without a password
    record: DrainRecord


class KeyChanged(Struct, tag="key"):
    name: str
    record: KeyRecord


class CrowdedOut(Struct, tag="crowdedout"):
    """The tag does not fit beside those before it in the node's `keep_loaded`."""

    node: str
    tag: str


class Changed(Struct, tag="changed"):
    node: str  # it is back, or lists other tags


class Down(Struct, tag="down"):
    node: str
    fault: str


class _OfTag(Struct):
    node: str
    tag: str  # empty for the whole node


class BreakerOpened(_OfTag, tag="benched"):
    reason: str
    length_s: float


class Recovered(_OfTag, tag="recovered"):
    took_s: float


class TooLarge(_OfTag, tag="toolarge"):
    window: int


class Loaded(_OfTag, tag="loaded"):
    window: int
    pinned: bool


class Unloaded(_OfTag, tag="unloaded"):
    pass


class Embedded(_OfTag, tag="embedded"):
    tokens: float
    time_s: float
    load_s: float
    widened_window: int


OfNode = Down | Changed | BreakerOpened | Recovered | TooLarge | Loaded | Unloaded | Embedded
ReplicaMessage = (
    Traced | Labelled | Joined | Chose | Answered | Called | DrainChanged | KeyChanged | CrowdedOut | OfNode
)
Tell = Callable[[ReplicaMessage], None]  # sends a message to the other replicas, if there are any
