"""Takes one request through load, slot, prefill and decode, at the device's pace."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.standin.answers import check_format, default_answer, rest_of
from lmedge_lab.standin.bodies import ChatBody
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.options import read_options
from lmedge_lab.standin.prompts import fit_prompt
from lmedge_lab.standin.script import Answer
from lmedge_lab.standin.steps import Step, add_logprobs, plan_steps
from lmedge_lab.standin.wire import runner_refusal

_MOST_WINDOWS_PER_ANSWER = 10
_CATCH_UP_S = 0.05
# Ollama never reports that tokens took no time.
_LEAST_TOKEN_S = 1e-6


class _Pace:
    """Sleeps to a running deadline, so that the lateness of each timer does not add up over an answer."""

    def __init__(self) -> None:
        self._due_s = time.perf_counter()
        self.total_s = 0.0

    async def wait(self, seconds: float) -> None:
        self.total_s += seconds
        now_s = time.perf_counter()
        self._due_s = max(self._due_s, now_s - _CATCH_UP_S) + seconds
        await asyncio.sleep(max(0.0, self._due_s - now_s))


@contextmanager
def _streaming(node: Node) -> Iterator[None]:
    node.streams += 1
    try:
        yield
    finally:
        node.streams -= 1


async def generate(node: Node, tag: SimulatedTag, body: ChatBody, answer: Answer | None) -> AsyncGenerator[Step, None]:
    """Holds the runner and a slot until it is closed, even after the last step."""
    arrived_ns, loads = time.perf_counter_ns(), len(node.loads)
    async with node.runner_for(tag, body, body.shift) as runner:
        load_ns = time.perf_counter_ns() - arrived_ns
        load_s = node.device.load_s(tag.file_bytes) * node.time_scale if len(node.loads) > loads else 0
        async with runner.slots:
            check_format(body.format)
            if "vision" not in tag.capabilities and any(message.images for message in body.messages):
                raise runner_refusal("Multimodal data provided, but model does not support multimodal requests.")
            window = runner.setup.window
            prompt = fit_prompt(body, window, node.chars_per_token, node.leaves_turn_open)
            answer = rest_of(answer, prompt) if answer else default_answer(body, prompt, tag, node.device)
            steps = _steps(node, body, answer, window)

            with _streaming(node):
                prefill_from_ns = time.perf_counter_ns()
                uncached_tokens = runner.cache.uncached_tokens(prompt, node.chars_per_token)
                prefill_s = node.device.prefill_s(tag.parameters, uncached_tokens) * node.time_scale
                await asyncio.sleep(prefill_s)
                runner.cache.remember(prompt.text + answer.text)

                decode_from_ns = time.perf_counter_ns()
                pace = _Pace()
                for step in steps:
                    decode_s = node.device.decode_s(tag.file_bytes, step.tokens, node.streams)
                    await pace.wait(decode_s * node.time_scale)
                    add_logprobs(step, body)
                    if step.done_reason:
                        ended_ns, tokens = time.perf_counter_ns(), sum(each.tokens for each in steps)
                        step.timings = {
                            "total_duration": ended_ns - arrived_ns,
                            "load_duration": load_ns,
                            "prompt_eval_count": prompt.tokens,
                            "prompt_eval_duration": decode_from_ns - prefill_from_ns,
                            "eval_count": tokens,
                            "eval_duration": ended_ns - decode_from_ns,
                        }
                        if node.exact_timings:
                            step.timings |= {
                                "load_duration": _exact_ns(load_s, 1),
                                "prompt_eval_duration": _exact_ns(prefill_s, uncached_tokens),
                                "eval_duration": _exact_ns(pace.total_s, tokens),
                            }
                    yield step


def _exact_ns(seconds: float, tokens: int) -> int:
    return round(max(seconds, max(tokens, 1) * _LEAST_TOKEN_S) * 1e9)


def _steps(node: Node, body: ChatBody, answer: Answer, window: int) -> list[Step]:
    options = read_options(body.options)
    budget = _MOST_WINDOWS_PER_ANSWER * window
    if options.num_predict > 0:
        budget = min(budget, options.num_predict)
    return plan_steps(answer, options.stop, budget, node.chars_per_token)
