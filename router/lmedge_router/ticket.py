"""What goes into the epoch buffer and what comes out. Neither ever holds a request's text.

Both are stored in Redis: a field may be added with a default, and any other change needs a new format version there.
"""

from msgspec import Struct

from lmedge_predictors.catalogue.rating import Basis
from lmedge_predictors.features.prefixes import Prefix
from lmedge_predictors.predictor import Predictions
from lmedge_predictors.request import Priority

# A placement, and so a trace, lists at most this many candidates, the chosen one included.
CANDIDATES_KEPT = 8
# Tickets share this one, since each empty frozenset takes 216 bytes and most of a ticket's sets are empty.
NO_NAMES: frozenset[str] = frozenset()


class Ticket(Struct, frozen=True):
    id: str
    arrival: float
    predictions: Predictions
    theta: float
    prompt_bytes: int
    priority: Priority = "interactive"
    owner: str = ""  # the key's name
    user: str = ""  # a hash that tells the users of one key apart
    needs: frozenset[str] = frozenset()  # capabilities, by Ollama's names
    max_tokens: int | None = None
    min_window: int = 0
    least_tokens: float = 0  # the prompt is surely this long, though its estimates may be too high
    deadline: float | None = None
    max_theta: float = 0.0  # how far θ may widen to meet the deadline
    node: str | None = None
    tag: str | None = None  # the tag of the tool call that it answers, or of its reply's other choices
    prefixes: tuple[Prefix, ...] = ()
    preemptible: bool = False
    avoid: frozenset[str] = frozenset()  # nodes that have failed this request
    digest: str = ""  # for embeddings: the only weights that will do
    # The keys of the tags that the settings prefer, and avoid, for its kind of prompt.
    preferred_tags: frozenset[str] = frozenset()
    avoided_tags: frozenset[str] = frozenset()
    wishes: frozenset[str] = frozenset()  # capabilities that count only while some candidate has them


def request_id_of(ticket_id: str) -> str:
    """A request has a ticket for each attempt, and for each piece of a batch."""
    return ticket_id.partition("/")[0]


# A placement has eight of this and of the next two, and none is part of a cycle, so the garbage collector skips them.
class Prediction(Struct, frozen=True, gc=False):
    """The five predictions of the paper, for one ticket on one candidate."""

    time_s: float
    accuracy: float
    compute_cores: float
    memory_bytes: int
    response_tokens: int


class Cost(Struct, frozen=True, gc=False):
    wait_s: float
    load_s: float
    prefill_s: float
    decode_s: float
    network_s: float
    total_s: float
    others_s: float = 0.0  # the delay to later requests; below 0 for a load that they will gain from
    energy_s: float = 0.0


class ScoredCandidate(Struct, frozen=True, gc=False):
    """How one candidate fared. `rejected` rules it out; `blocked` says why it cannot start just now."""

    node: str
    model: str
    predictions: Prediction
    cost: Cost
    window: int
    rejected: str | None
    blocked: str | None
    basis: Basis | None = None  # of the predicted accuracy; None where accuracy plays no part
    accuracy_range: tuple[float, float] | None = None


class Best(Struct, frozen=True):
    """The tag that sets the accuracy floor, and how soon it would have finished on its best node."""

    model: str
    accuracy: float
    finish_s: float


class Placement(Struct, frozen=True):
    ticket_id: str
    at: float
    node: str
    tag: str
    window: int
    pin_window: bool  # whether the node must be told the window; otherwise its default gives it
    cold: bool
    other_streams: int
    transfer_bytes: float
    accuracy_floor: float
    candidates: tuple[ScoredCandidate, ...]  # the chosen one, then its closest rivals
    prompt_tokens: float
    decode_tokens_s: float  # the pace that its time assumes, alone on the node
    priority: Priority = "interactive"
    owner: str = ""
    user: str = ""
    prefixes: tuple[Prefix, ...] = ()
    preemptible: bool = False
    passed: int = 0  # only earlier releases use this, and it is part of the format
    below_theta: bool = False  # the floor was lowered for a deadline
    # Running tickets that must be cancelled first. Such a placement is not started, but made again next epoch.
    displaces: tuple[str, ...] = ()
    best: Best | None = None
    ruled_out: dict[str, int] = {}  # how many candidates, by reason
    out_of_reach: str = ""  # a tag that would have been chosen over this one if a node of its own were working

    @property
    def chosen(self) -> ScoredCandidate:
        return self.candidates[0]
