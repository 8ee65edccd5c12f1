"""What each client asks, when it leaves, and the one answer that is right for it."""

import random
from typing import Literal, NamedTuple

import msgspec

TAGS = ("llama3.2:3b", "gemma2:2b")
# Asked for only by clients that leave while it loads, so it is always cold.
COLD_TAG = "llama3.2:1b"
# A request's number goes in its model's name, which a trace keeps even if its client never saw a header.
ALIASES = {"any-*": "auto", "first-*": TAGS[0], "second-*": TAGS[1], "cold-*": COLD_TAG}

Leaving = Literal["uploading", "waiting", "loading", "streaming", "not reading", "never reading"]
_LEAVING: dict[Leaving, int] = {
    "uploading": 4,
    "waiting": 8,
    "loading": 2,
    "streaming": 8,
    "not reading": 1,
    "never reading": 1,
}
_ROUND = 250
# The predictor remembers the last 10,000 different prompts. With more, its filling would look like a leak.
_PROMPTS = 250
_CHORE = "### Task:\nGenerate a concise, 3-5 word title with an emoji summarizing the chat history.\n"


class Visit(NamedTuple):
    number: int
    stream: bool
    model: str = "first"
    chore: bool = False
    leaves: Leaving | None = None

    @property
    def name(self) -> str:
        return f"{self.model}-{self.number}"

    @property
    def body(self) -> bytes:
        messages = [
            {"role": "user", "content": f"{_CHORE * self.chore}Tell me about harbour {self.number % _PROMPTS}."}
        ]
        # The seed reaches the node, and tells it whose request this is.
        fields = {"stream": self.stream, "user": f"user{self.number % 7}", "seed": self.number}
        return msgspec.json.encode({"model": self.name, "messages": messages, **fields})


def expected_text(number: int) -> str:
    """Whatever a client gets must be this or its opening, however many nodes have had a hand in it."""
    return f"This is a simulated answer about {number}:{' é潮' * (number % 9)} end."


def plan_visits(count: int, seed: int, stalls: bool = True) -> list[Visit]:
    """Ways of leaving are dealt from a deck, so that a short run has them all."""
    source = random.Random(seed)
    ways = (way for way in _LEAVING if stalls or way != "never reading")
    deck: list[Leaving | None] = [way for way in ways for _ in range(_LEAVING[way])]
    deck += [None] * (min(count, _ROUND) - len(deck))
    visits = []
    for number in range(count):
        if number % len(deck) == 0:
            source.shuffle(deck)
        leaves = deck[number % len(deck)]
        stream = leaves in ("streaming", "not reading", "never reading") or source.random() < 0.6
        model = "cold" if leaves == "loading" else source.choice(("any", "first", "second"))
        visits.append(Visit(number, stream, model, leaves in (None, "waiting") and source.random() < 0.1, leaves))
    return visits
