"""Sends recorded requests through the simulator."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from random import Random

from msgspec.structs import replace

from lmedge_config.schema import Routing
from lmedge_lab.replay.requests import Request
from lmedge_lab.simulation.engine import Engine
from lmedge_lab.simulation.outcomes import Outcome, Question
from lmedge_lab.simulation.records import Record
from lmedge_lab.simulation.scenario import Machine, Scenario
from lmedge_lab.simulation.schema import Traffic
from lmedge_lab.simulation.tags import listed
from lmedge_lab.simulation.workload import Workload
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.outcomes import Target
from lmedge_predictors.predictor import Predictions, Predictor
from lmedge_predictors.request import ChatRequest, Preferences
from lmedge_predictors.tag import Tag
from lmedge_router.state.changes import Observed

# A request is offered only tags that were good enough, so its θ rules none out. A θ of 1 would also favour tiny ones.
_THETA = 0.999
# With a seed other than 0, each answer's length is off by about this share, as a real node's pace is.
_JITTER = 0.1
_LESSON_TOKENS = 256

Choice = Callable[[Request], Collection[str]]  # the keys of the tags that a request may use
Answers = dict[int, Record]  # by the request's number: those that were timed and that the replay answered


def replay(
    requests: Sequence[Request], machines: Sequence[Machine], routing: Routing, choice: Choice, seed: int = 0
) -> Answers:
    """A request for which no node that was up holds a tag of its choice is not sent."""
    widest = max(request.ran.placement.window for request in requests)
    # Each request's recorded choices already follow these settings.
    plain = replace(routing, exclude=(), like={}, prefer={}, avoid={}, overflow="error")
    plain = replace(plain, max_context=max(routing.max_context, widest))
    scenario = Scenario("replay", "", tuple(machines), "auto", (), len(requests), 0, Traffic(), plain)
    records = _ReplayEngine(scenario, requests, choice, seed).run(rest_s=0).records
    return {each.number: each for each in records if not each.failure and requests[each.number].ran.is_timed}


class _RecordedPredictor(Predictor):
    """Says what the real predictors said at the time, since the prompts are gone. It learns nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.by_prompt: dict[str, Predictions] = {}

    def predict(self, request: ChatRequest, features: Features, tags: Sequence[Tag]) -> Predictions:
        return self.by_prompt[features.prompt_hash]

    def observe(self, rows: Sequence[Observation], only: Target | None = None) -> None:
        pass


class _ReplayEngine(Engine):
    def __init__(self, scenario: Scenario, requests: Sequence[Request], choice: Choice, seed: int) -> None:
        self._predictor = _RecordedPredictor()
        super().__init__(scenario, Workload(seed, (), ()), self._predictor)
        self._requests, self._choice = requests, choice
        self._held = {machine.name: {tag.name for tag in machine.tags} for machine in scenario.machines}
        self._followers: dict[int, list[Record]] = defaultdict(list)

    def _begin(self) -> None:
        self._teach_speeds()
        seed, sent = self._workload.seed, set()
        chance = Random(seed)
        for request in self._requests:
            tokens = request.answer_tokens * (chance.uniform(1 - _JITTER, 1 + _JITTER) if seed else 1)
            if not (record := self._record(request, max(round(tokens), 1))):
                continue
            self._records.append(record)
            if request.after is not None and request.after in sent:
                self._followers[request.after].append(record)
            else:
                self._send(record)
            sent.add(request.number)
        self._unended += len(sent)

    def _teach_speeds(self) -> None:
        """The real router knew its nodes from earlier traces."""
        features, count = self._requests[0].ran.features, _LESSON_TOKENS
        for machine in self._scenario.machines:
            device, rows = machine.device, []
            for tag in machine.tags:
                reading_s, writing_s = device.prefill_s(tag.parameters, count), device.decode_s(tag.file_bytes, count)
                timings = Timings(count, count, device.load_s(tag.file_bytes), reading_s, writing_s)
                rows.append(Observation(features, listed(tag), timings, machine.name, cold=True))
            self.router.apply(self.router.cluster.nodes[machine.name], Observed(rows), self.clock.now)

    def _record(self, request: Request, tokens: int) -> Record | None:
        ran, pinned = request.ran, request.pinned_to if request.pinned_to in self._held else None
        nodes = [pinned] if pinned else [name for name in self._held if name not in request.away]
        keys = tuple(sorted(key for key in self._choice(request) if any(key in self._held[name] for name in nodes)))
        if not keys:
            return None
        features, expected = replace(ran.features, prompt_hash=str(request.number)), request.predictions
        self._predictor.by_prompt[features.prompt_hash] = Predictions(
            keys,
            tuple(expected[key].accuracy for key in keys),
            (float(request.prompt_tokens),) * len(keys),
            tuple(float(max(expected[key].response_tokens, 1)) for key in keys),
        )
        preferences = Preferences(_THETA, priority=ran.placement.priority, node=pinned)
        return Record(
            request.number,
            ran.owner or "",
            ChatRequest("auto", request.messages, preferences=preferences),
            Question("", features.kind, dict.fromkeys(keys, Outcome(tokens, True))),
            request.arrival_s,
            features=features,
            avoid=request.away,
        )

    def _send(self, record: Record) -> None:
        self.clock.at(self._origin + record.arrival_s, partial(self.admit, record))

    def _follow(self, record: Record) -> None:
        """A sender pauses after an answer for as long as it really did, so a slower cluster is asked less often."""
        for follower in self._followers.pop(record.number, ()):
            pause_s = self._requests[follower.number].ran.created - self._requests[record.number].ran.ended_at
            follower.arrival_s = self.clock.now - self._origin + max(pause_s, 0)
            self._send(follower)
