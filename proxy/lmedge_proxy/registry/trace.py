"""The record of one request. Its JSON form is stored and served, so fields may be added but never changed."""

from typing import Literal

from msgspec import Struct, field

from lmedge_predictors.features.extraction import Features
from lmedge_predictors.request import Message, Priority
from lmedge_predictors.tag import Tag
from lmedge_router.state.resources import Reading
from lmedge_router.ticket import Best, Prediction, ScoredCandidate

Outcome = Literal["ok", "refused", "error", "cancelled"]
Source = Literal["live", "profile", "import", "cache", "load", "embedding"]
_REPLY_IDS = ("chatcmpl-", "cmpl-", "resp_", "msg_")


class Failure(Struct, frozen=True):
    status: int
    code: str
    message: str
    node: str | None = None
    model: str | None = None


class Decision(Struct, frozen=True):
    policy: str
    theta: float
    priority: Priority
    accuracy_floor: float
    window: int
    cold: bool
    other_streams: int
    candidates: tuple[ScoredCandidate, ...]
    best: Best | None = None
    ruled_out: dict[str, int] = {}
    pinned: bool = False  # the request named its node


class Observations(Struct):
    """None is a stage that the request did not reach."""

    wait_s: float = 0.0
    first_token_s: float | None = None  # from arrival
    time_s: float | None = None  # on the node, as the predicted time_s is
    total_s: float = 0.0
    finish_reason: str | None = None
    response_bytes: int = 0
    window: int | None = None
    compute_cores: float | None = None  # processor seconds for each second of node_total_s
    memory_bytes: int | None = None  # of the model's runner
    gpu_bytes: int | None = None
    resources: Reading | None = None  # of the whole node, at dispatch
    slowdown: float | None = None  # how many times slower others' work was expected to make it
    other_streams: float | None = None  # on its node, as a mean over the answer
    resumed_tokens: int | None = None  # written by earlier attempts, if the answer broke off and was resumed
    # The fields from here on are the node's own account.
    prompt_tokens: int | None = None
    response_tokens: int | None = None
    load_s: float | None = None
    prefill_s: float | None = None
    decode_s: float | None = None
    node_total_s: float | None = None
    cached_tokens: int | None = None  # of the prompt


class Batch(Struct, frozen=True, omit_defaults=True):
    """The texts of a request for embeddings, or of one of its pieces."""

    inputs: int
    pieces: int = 0  # if it was cut into pieces, each of which has a trace
    by_node: dict[str, int] = {}  # the inputs that those had embedded
    part_of: str | None = None  # for a piece: the request's id
    first: int = 0  # and the place of its first input there


class Trace(Struct):
    id: str
    created: float
    dialect: str
    owner: str | None = None
    source: Source = "live"
    stream: bool = False
    requested_model: str | None = None
    model: str | None = None
    node: str | None = None
    tag: Tag | None = None  # as the node described it
    thinks: bool | None = None
    correct: bool | None = None
    label_run: str | None = None  # the import or profile run that gave the label
    # Whatever neither finishes nor fails was given up by its client.
    outcome: Outcome = "cancelled"
    error: Failure | None = None
    retried: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    features: Features | None = None
    predictions: Prediction | None = None
    placement: Decision | None = None
    observations: Observations = field(default_factory=Observations)
    batch: Batch | None = None
    user: str | None = None  # the client's id for its user, only with registry.store_users
    # Only with registry.store_text.
    prompt: tuple[Message, ...] | None = None
    answer: Message | None = None


def trace_id(any_id: str) -> str:
    """The request id, given either that or the id of its reply."""
    prefix = next((prefix for prefix in _REPLY_IDS if any_id.startswith(prefix)), None)
    return f"req_{any_id.removeprefix(prefix)}" if prefix else any_id
