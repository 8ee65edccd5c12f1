"""What a run leaves behind. Times are seconds from the end of the warm-up."""

from collections.abc import Sequence
from dataclasses import dataclass

from lmedge_lab.simulation.outcomes import Question
from lmedge_lab.simulation.scenario import Scenario
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Timings
from lmedge_predictors.request import ChatRequest


@dataclass(slots=True)
class Record:
    """One request. The node, the tag and all that follows them are those of its last attempt."""

    number: int  # below 0 in the warm-up
    owner: str
    request: ChatRequest
    question: Question
    arrival_s: float
    conversation: int = 0
    turn: int = 0
    background: bool = False
    features: Features | None = None  # given where the request's text is only filler
    avoid: frozenset[str] = frozenset()  # nodes that it uses only if it has no other
    attempts: int = 0
    preemptions: int = 0
    wait_s: float = 0.0  # in the epoch buffer, over all attempts
    queued_at: float = 0.0  # by the clock, when its latest wait began
    node: str | None = None
    tag: str | None = None
    window: int = 0
    loaded: bool = False
    first_token_at_s: float | None = None
    end_s: float = 0.0
    timings: Timings | None = None
    answer: str = ""
    correct: bool = False
    failure: str | None = None

    @property
    def response_s(self) -> float:
        return self.end_s - self.arrival_s


@dataclass(frozen=True)
class Run:
    scenario: Scenario
    records: Sequence[Record]  # in order of arrival
    span_s: float
    busy_s: dict[str, float]  # by node: the time in which it had at least one request
    loads: dict[str, int]  # by node
