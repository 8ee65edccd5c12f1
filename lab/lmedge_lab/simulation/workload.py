"""What users will ask, and when. It is made before a run and without a policy, so all policies meet the same."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NamedTuple

from lmedge_lab.simulation.arrivals import from_trace, poisson, read_trace
from lmedge_lab.simulation.outcomes import Outcome, Question, Source
from lmedge_lab.simulation.scenario import Scenario

_TITLE_TASK = (
    "### Task:\nGenerate a concise title, of 3 to 5 words and an emoji, that summarizes the chat history.\n"
    '### Output:\nJSON format: {{ "title": "your concise title here" }}\n'
    "### Chat History:\n<chat_history>\nUSER: {asked}\nASSISTANT: {answered}\n</chat_history>"
)
_TITLE_TOKENS = (10, 24)


class Turn(NamedTuple):
    question: Question
    think_s: float  # after the previous answer


@dataclass(frozen=True)
class Conversation:
    start_s: float
    owner: str
    turns: tuple[Turn, ...]
    title_tokens: int = 0  # of the title that is asked for after the first answer, if one is

    def title(self, answered: str) -> Question:
        first = self.turns[0].question
        outcomes = dict.fromkeys(first.outcomes, Outcome(self.title_tokens, True))
        return Question(_TITLE_TASK.format(asked=first.text, answered=answered), "background", outcomes)


class Pinned(NamedTuple):
    node: str
    tag: str
    question: Question


@dataclass(frozen=True)
class Workload:
    seed: int
    warm_up: tuple[Pinned, ...]
    conversations: tuple[Conversation, ...]


def make_workload(scenario: Scenario, source: Source, rate: float, seed: int) -> Workload:
    """`rate` counts every turn. Each part has its own chance, so that changing one leaves the others alone."""
    traffic = scenario.workload
    firsts = range(0, scenario.requests, traffic.turns)
    count, start_rate, timing = len(firsts), rate / traffic.turns, Random(f"{seed} arrivals")
    if traffic.arrivals == "poisson":
        starts = poisson(count, start_rate, timing)
    else:
        starts = from_trace(read_trace(Path(traffic.arrivals)), count, start_rate, timing)

    questions = _dealt(source.measured, Random(f"{seed} prompts"))
    thinking, users, titles = (Random(f"{seed} {part}") for part in ("thinking", "users", "titles"))
    conversations = []
    for first, start_s in zip(firsts, starts, strict=True):
        length = min(traffic.turns, scenario.requests - first)
        turns = [Turn(next(questions), thinking.expovariate(1) * traffic.think_s if i else 0.0) for i in range(length)]
        owner = f"user-{users.randrange(traffic.users) + 1}"
        title_tokens = titles.randint(*_TITLE_TOKENS) if traffic.titles else 0
        conversations.append(Conversation(start_s, owner, tuple(turns), title_tokens))

    spare = _dealt(source.warm_up, Random(f"{seed} warm-up"))
    warm_up = [
        Pinned(machine.name, tag.name, next(spare))
        for machine in scenario.machines
        for tag in machine.tags
        if "completion" in tag.capabilities
        for _ in range(scenario.warm_up)
    ]
    return Workload(seed, tuple(warm_up), tuple(conversations))


def _dealt(questions: Sequence[Question], chance: Random) -> Iterator[Question]:
    """None comes again until all have been asked."""
    while True:
        yield from chance.sample(questions, len(questions))
