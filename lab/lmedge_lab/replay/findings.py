"""What a report found. `lmedge report --json` prints it, so fields may be added but never changed."""

from collections.abc import Collection
from typing import Literal

import numpy as np
from msgspec import Struct

Verdict = Literal["helped", "no_gain", "slower", "unclear", "too_few"]


class Times(Struct, frozen=True):
    """Of responses, from arrival to the last token."""

    mean_s: float
    median_s: float
    p95_s: float

    @classmethod
    def of(cls, times_s: Collection[float]) -> "Times":
        values = list(times_s)
        return cls(*(round(float(each), 4) for each in (np.mean(values), *np.percentile(values, (50, 95)))))


class Match(Struct, frozen=True):
    """How near the replay of LMEdge itself came to what happened."""

    times: Times
    error: float  # of its mean, as a share of the real one: above 0 if the replay is slower
    noise: float  # how far its mean moves between seeds, as a share
    same_node: float  # the share of requests that it placed on the node that really answered
    quality: Literal["good", "fair", "poor"]
    margin: float  # the least share of the mean that counts as a difference


class Rival(Struct, frozen=True):
    node: str | None  # None for the balancer
    times: Times  # of the requests that it could serve
    lmedge_mean_s: float  # of the same requests, in LMEdge's replay
    standing: Literal["slower", "same", "quicker"]  # than LMEdge
    unserved: int
    other_model: int  # answered by another tag than the real one
    weaker_model: int  # those of them whose tag the router had ruled out
    like_for_like: bool


class Phases(Struct, frozen=True):
    """The mean response time, in parts."""

    waiting_s: float
    loading_s: float
    reading_s: float
    writing_s: float
    other_s: float


class Answerer(Struct, frozen=True):
    model: str
    node: str
    requests: int
    mean_s: float
    loads: int


class Advice(Struct, frozen=True):
    kind: Literal["pull", "keep_loaded", "drain"]
    node: str
    tag: str | None
    mean_s: float  # of the replay with this change alone
    gain_s: float
    gain: float  # as a share of the replay's mean
    text: str = ""
    command: str = ""  # for keep_loaded, the line for the node's settings


class Findings(Struct, kw_only=True):
    verdict: Verdict
    answer: str = ""
    requests: int  # that were timed
    requests_needed: int
    first_at: float | None = None
    last_at: float | None = None
    latest_only: bool = False
    left_out: dict[str, int] = {}
    model_choices: int = 0  # requests that left the choice of tag to LMEdge
    observed: Times | None = None
    replay: Match | None = None
    single_node: Rival | None = None
    least_connections: Rival | None = None
    time_spent: Phases | None = None
    models: list[Answerer] = []
    advice: list[Advice] = []
    notes: list[str] = []
