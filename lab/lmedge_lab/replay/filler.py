"""Prompts to stand for the real ones: as long, and with the same beginnings, so that prompt caches work alike."""

from collections.abc import Sequence

from lmedge_lab.prompt_text import ANSWER_OPENING, CHARS_PER_TOKEN, render_turn
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.request import Message

_FRAMING_CHARS = len(render_turn("user", "") + ANSWER_OPENING)


def first_turn(features: Features, tokens: int) -> tuple[Message, ...]:
    """Whatever comes before the question is shared with the requests that open alike."""
    if features.messages == 1 and not features.tools:
        return _with_question((), features, tokens)
    share = max(1 - features.chars / max(features.prompt_bytes, 1), 0)
    characters = share * (tokens * CHARS_PER_TOKEN - _FRAMING_CHARS) - len(render_turn("system", ""))
    opening = Message("system", _filler(features.opening_hash + features.reply_to_hash, characters))
    return _with_question((opening,), features, tokens)


def later_turn(before: Sequence[Message], answer: str, features: Features, tokens: int) -> tuple[Message, ...]:
    room = tokens * CHARS_PER_TOKEN - _chars(before) - _FRAMING_CHARS - len(render_turn("assistant", ""))
    if room < 1:
        return first_turn(features, tokens)
    kept = answer[: max(int(room) - features.chars, 0)]
    return _with_question((*before, Message("assistant", kept)), features, tokens)


def rendered(messages: Sequence[Message]) -> str:
    return "".join(render_turn(message.role, message.text) for message in messages) + ANSWER_OPENING


def _with_question(before: tuple[Message, ...], features: Features, tokens: int) -> tuple[Message, ...]:
    characters = tokens * CHARS_PER_TOKEN - _chars(before) - _FRAMING_CHARS
    return (*before, Message("user", _filler(features.prompt_hash, characters)))


def _chars(messages: Sequence[Message]) -> int:
    return sum(len(render_turn(message.role, "")) + len(message.text) for message in messages)


def _filler(seed: str, characters: float) -> str:
    count = max(int(characters), 1)
    return (f"{seed} " * (count // (len(seed) + 1) + 1))[:count]
