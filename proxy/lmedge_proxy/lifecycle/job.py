"""One request on its way through dispatch."""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

from lmedge_predictors.features.extraction import Features, extract_features
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.lifecycle.crashes import Suspect


class Client(NamedTuple):
    address: str = ""  # it stands for the user where the request names none
    models: tuple[str, ...] = ("*",)  # patterns of what its key may use


ANYONE = Client()


@dataclass(slots=True)
class Job:
    """What lasts from one attempt to the next. Each attempt has a ticket of its own."""

    id: str
    owner: str
    arrival: float
    request: ChatRequest
    client: Client = ANYONE
    streamed: bool = False
    known_features: InitVar[Features | None] = None
    features: Features = field(init=False)
    tag: str | None = None  # that of the other choices in its reply
    tickets: int = 0
    ran_s: float = 0.0  # in attempts that were given up, which is not waiting
    counted_tokens: float = 0  # the prompt's true length, once a node has refused it
    dropped_messages: int = 0
    is_background_task: bool = False
    capped: bool = False  # its token limit is ours, not the client's
    preempted: bool = False
    suspect: Suspect | None = None  # the part of it that could crash a node
    failed_on: set[str] = field(default_factory=set)

    def __post_init__(self, known_features: Features | None) -> None:
        self.features = known_features or extract_features(self.request)

    @property
    def reply_id(self) -> str:
        """Shared by the choices of one reply, whose ids add a number to it."""
        return self.id.partition("-")[0]
