"""A prompt as a simulated model sees it: its text, its tokens, and how much of it is cached."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

CHARS_PER_TOKEN = 3.6
ANSWER_OPENING = "<|assistant|>\n"


@dataclass(frozen=True)
class Prompt:
    text: str
    tokens: int


def count_tokens(characters: int, chars_per_token: float) -> int:
    return math.ceil(characters / chars_per_token)


def render_turn(role: str, content: str) -> str:
    return f"<|{role}|>\n{content}<|end|>\n"


class PromptCache:
    """The last text that each of a runner's slots worked on."""

    def __init__(self, slots: int) -> None:
        self._texts: deque[str] = deque(maxlen=slots)

    def remember(self, text: str) -> None:
        self._texts.append(text)

    def uncached_tokens(self, prompt: Prompt, chars_per_token: float) -> int:
        """At least one: the last token is always evaluated again."""
        shared = max((_shared_prefix_length(prompt.text, text) for text in self._texts), default=0)
        return max(1, prompt.tokens - int(shared / chars_per_token))


def _shared_prefix_length(one: str, other: str) -> int:
    return bisect_left(range(1, len(one) + 1), True, key=lambda length: not other.startswith(one[:length]))
