"""Turns messages into a prompt, counts its tokens, fits it to a window and remembers it."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

from lmedge_lab.standin.bodies import ChatBody, Message
from lmedge_lab.standin.wire import RefusalError, runner_refusal, to_json

_IMAGE_TOKENS = 768
_KEPT_HEAD_TOKENS = 4
_ANSWER_OPENING = "<|assistant|>\n"


@dataclass(frozen=True)
class Prompt:
    text: str
    tokens: int


def count_tokens(characters: int, chars_per_token: float) -> int:
    return math.ceil(characters / chars_per_token)


def fit_prompt(body: ChatBody, window: int, chars_per_token: float) -> Prompt:
    """Drop old turns, then cut what is left, unless the request forbids it. No reply shows either."""
    frame = f"<|tools|>\n{to_json(body.tools)}\n" if body.tools else ""
    turns = [_render(message) for message in body.messages]
    characters = len(frame) + sum(map(len, turns)) + len(_ANSWER_OPENING)
    images = sum(len(message.images or ()) for message in body.messages)

    def tokens() -> int:
        return count_tokens(characters, chars_per_token) + images * _IMAGE_TOKENS

    for index, message in enumerate(body.messages[:-1]):
        if body.truncate and tokens() >= window and message.role.lower() != "system":
            characters -= len(turns[index])
            images -= len(message.images or ())
            turns[index] = ""

    text = frame + "".join(turns) + _ANSWER_OPENING
    if tokens() < window:
        return Prompt(text, tokens())
    if images or not body.truncate:
        raise _overflow(tokens(), window)
    if not body.shift:
        raise RefusalError(400, "the prompt is longer than the context length", late=True)
    tail_tokens = max(1, (window - _KEPT_HEAD_TOKENS) // 2)
    head = text[: math.ceil(_KEPT_HEAD_TOKENS * chars_per_token)]
    tail = text[-math.ceil(tail_tokens * chars_per_token) :]
    return Prompt(head + tail, _KEPT_HEAD_TOKENS + tail_tokens)


def _render(message: Message) -> str:
    calls = to_json(message.tool_calls) if message.tool_calls else ""
    return f"<|{message.role.lower()}|>\n{message.content or ''}{calls}<|end|>\n"


def _overflow(tokens: int, window: int) -> RefusalError:
    return runner_refusal(
        f"request ({tokens} tokens) exceeds the available context size ({window} tokens), try increasing it",
        "exceed_context_size_error",
        n_prompt_tokens=tokens,
        n_ctx=window,
    )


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
