"""One request on its way through dispatch."""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

from lmedge_predictors.features.extraction import Features, extract_features
from lmedge_predictors.request import ChatRequest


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
    tag: str | None = None  # the tag that the other choices in its reply use, or that began its answer
    written_tokens: int = 0  # of a broken answer that is to be resumed
    tickets: int = 0
    counted_tokens: float = 0  # the prompt's true length, once a node has refused it
    dropped_messages: int = 0
    is_background_task: bool = False
    capped: bool = False  # its token limit is ours, not the client's
    must_finish: bool = False  # it has given way to chats often enough

    def __post_init__(self, known_features: Features | None) -> None:
        self.features = known_features or extract_features(self.request)

    @property
    def deadline(self) -> float | None:
        deadline_s = self.request.preferences.deadline_s
        return self.arrival + deadline_s if deadline_s and not self.written_tokens else None

    @property
    def reply_id(self) -> str:
        """The id that the choices of one reply share. Their own ids add a number to it."""
        return self.id.partition("-")[0]
