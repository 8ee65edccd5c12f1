"""What one replica finds out and the others should know.

Findings are stored in Redis: a field may be added with a default, and any other change needs a new format version.
None holds a request's text, or a time that another replica would compare with its own clock.
"""

from msgspec import Struct

from lmedge_proxy.registry.trace import Trace
from lmedge_router.ticket import Placement


class _Finding(Struct, frozen=True, tag=str.lower):
    pass


class Traced(_Finding, frozen=True):
    trace: Trace


class Labelled(_Finding, frozen=True):
    trace: Trace  # as it was before; a replica may be too new to have it
    correct: bool
    run: str | None = None


class Joined(_Finding, frozen=True):
    pass


class Chose(_Finding, frozen=True):
    """The weights that an embedding model's name stands for."""

    tag: str
    node: str
    digest: str


class Answered(_Finding, frozen=True):
    placement: Placement
    took_s: float
    context: int | None = None  # a hash of the tokens that /api/generate returned


class Called(_Finding, frozen=True):
    call_id: str
    tag: str


class Down(_Finding, frozen=True):
    node: str
    fault: str


class Changed(_Finding, frozen=True):
    """It is back, or lists other tags."""

    node: str


class Benched(_Finding, frozen=True):
    node: str
    tag: str  # empty for the whole node
    reason: str
    length_s: float


class Recovered(_Finding, frozen=True):
    node: str
    tag: str
    took_s: float


class TooLarge(_Finding, frozen=True):
    node: str
    tag: str
    window: int


class Loaded(_Finding, frozen=True):
    node: str
    tag: str
    window: int
    pinned: bool


class Unloaded(_Finding, frozen=True):
    node: str
    tag: str


class Embedded(_Finding, frozen=True):
    node: str
    tag: str
    tokens: float
    time_s: float
    load_s: float
    widened_window: int


OfTag = TooLarge | Loaded | Unloaded | Embedded
OfNode = Down | Changed | Benched | Recovered | OfTag
Finding = Traced | Labelled | Joined | Chose | Answered | Called | OfNode


def tell_nobody(finding: Finding) -> None:
    """Without Redis there is no other replica."""
