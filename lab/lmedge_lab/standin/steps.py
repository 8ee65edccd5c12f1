"""Cuts an answer into the steps of a stream, one for each line, within the request's limits."""

import math
import random
import string
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from lmedge_lab.prompt_text import count_tokens
from lmedge_lab.standin.bodies import ChatBody
from lmedge_lab.standin.script import Answer
from lmedge_lab.standin.wire import to_json, unless_empty


@dataclass
class Step:
    content: str = ""
    thinking: str = ""
    tool_calls: list[dict[str, Any]] = field(default_factory=list)
    logprobs: list[dict[str, Any]] = field(default_factory=list)
    tokens: int = 1
    done_reason: str = ""
    timings: dict[str, int] = field(default_factory=dict)


def plan_steps(answer: Answer, stop: Sequence[str], budget: int, chars_per_token: float) -> list[Step]:
    """The last step is the `done` line. Ending by choice costs a token, as it does in a real model."""
    stop_at = min((answer.text.index(text) for text in stop if text and text in answer.text), default=None)
    steps = [Step(thinking=token) for token in _split(answer.thinking, chars_per_token)]
    steps += [Step(content=token) for token in _split(answer.text[:stop_at], chars_per_token)]
    calls = _calls(answer, chars_per_token) if stop_at is None else []
    if answer.calls_on_done_line:
        steps.append(join_steps([*calls, Step(done_reason="stop")]))
    else:
        steps += [*calls, Step(done_reason="stop")]

    for index, step in enumerate(steps):
        if step.tokens > budget:
            return [*steps[:index], Step(tokens=budget, done_reason="length")]
        budget -= step.tokens
    return steps


def join_steps(steps: Sequence[Step]) -> Step:
    last = steps[-1] if steps else Step()
    return Step(
        content="".join(step.content for step in steps),
        thinking="".join(step.thinking for step in steps),
        tool_calls=[call for step in steps for call in step.tool_calls],
        logprobs=[entry for step in steps for entry in step.logprobs],
        tokens=sum(step.tokens for step in steps),
        done_reason=last.done_reason,
        timings=last.timings,
    )


def add_logprobs(step: Step, body: ChatBody) -> None:
    token = step.content or step.thinking
    if body.logprobs and token:
        # Likely enough that the rivals, each half as likely as the one before, keep the sum below 1.
        chance = 0.55 + zlib.crc32(token.encode()) % 40 / 100
        ranked = [_logprob(token, chance)]
        ranked += [_logprob(f" alt{rank}", (1 - chance) / 2**rank) for rank in range(1, body.top_logprobs)]
        step.logprobs = [ranked[0] | unless_empty(top_logprobs=ranked[: body.top_logprobs])]


def _logprob(token: str, chance: float) -> dict[str, Any]:
    return {"token": token, "logprob": math.log(chance), "bytes": list(token.encode())}


def _split(text: str, chars_per_token: float) -> list[str]:
    width = max(1.0, chars_per_token)
    cuts = [int(index * width) for index in range(count_tokens(len(text), width))]
    return [text[start:end] for start, end in pairwise([*cuts, len(text)]) if start < end]


def _calls(answer: Answer, chars_per_token: float) -> list[Step]:
    steps = []
    for index, (name, arguments) in enumerate(answer.tool_calls):
        function = {"index": index, "name": name, "arguments": dict(arguments)}
        call_id = "call_" + "".join(random.choices(string.ascii_lowercase + string.digits, k=8))
        tokens = count_tokens(len(to_json(function)), chars_per_token)
        steps.append(Step(tool_calls=[{"id": call_id, "function": function}], tokens=tokens))
    return steps
