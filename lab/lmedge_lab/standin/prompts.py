"""Turns messages into a prompt, and fits it to a window."""

import math

from lmedge_lab.prompt_text import ANSWER_OPENING, Prompt, count_tokens, render_turn
from lmedge_lab.standin.bodies import ChatBody, GenerateBody, Message
from lmedge_lab.standin.wire import RefusalError, runner_refusal, to_json

_IMAGE_TOKENS = 768
_KEPT_HEAD_TOKENS = 4


def fit_prompt(body: ChatBody, window: int, chars_per_token: float, leaves_turn_open: bool = False) -> Prompt:
    """Drop old turns, then cut what is left, unless the request forbids it. No reply shows either."""
    frame = f"<|tools|>\n{to_json(body.tools)}\n" if body.tools else ""
    turns = [_render(message) for message in body.messages]
    opening, last = ANSWER_OPENING, body.messages[-1]
    if isinstance(body, GenerateBody) and body.raw:
        turns, opening = [body.prompt], ""
    elif leaves_turn_open and last.role == "assistant":
        turns[-1], opening = ANSWER_OPENING + (last.content or ""), ""
    characters = len(frame) + sum(map(len, turns)) + len(opening)
    images = sum(len(message.images or ()) for message in body.messages)

    def tokens() -> int:
        return count_tokens(characters, chars_per_token) + images * _IMAGE_TOKENS

    for index, message in enumerate(body.messages[: len(turns) - 1]):
        if body.truncate and tokens() >= window and message.role.lower() != "system":
            characters -= len(turns[index])
            images -= len(message.images or ())
            turns[index] = ""

    text = frame + "".join(turns) + opening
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
    return render_turn(message.role.lower(), f"{message.content or ''}{calls}")


def _overflow(tokens: int, window: int) -> RefusalError:
    return runner_refusal(
        f"request ({tokens} tokens) exceeds the available context size ({window} tokens), try increasing it",
        "exceed_context_size_error",
        n_prompt_tokens=tokens,
        n_ctx=window,
    )
