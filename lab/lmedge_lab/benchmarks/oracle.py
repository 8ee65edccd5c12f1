"""A greedy scheduler that knows every speed and length, for one tag on nodes of one slot.

Each request goes, as it arrives, to the node where it would finish soonest. It is not the optimum: it never
reorders a queue, and never loads a model for the sake of later requests.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import ANSWER_OPENING, CHARS_PER_TOKEN, Prompt, PromptCache, count_tokens, render_turn
from lmedge_lab.residency import DEFAULT_KEEP_ALIVE_S


class Arrival(NamedTuple):
    at_s: float
    prompt: Prompt
    answer_tokens: int


class Served(NamedTuple):
    node: int
    response_s: float


def as_prompt(text: str) -> Prompt:
    rendered = render_turn("user", text) + ANSWER_OPENING
    return Prompt(rendered, count_tokens(len(rendered), CHARS_PER_TOKEN))


def service_s(device: Device, tag: SimulatedTag, prompt_tokens: int, answer_tokens: int) -> float:
    return device.prefill_s(tag.parameters, prompt_tokens) + device.decode_s(tag.file_bytes, answer_tokens)


def greedy(arrivals: Sequence[Arrival], devices: Sequence[Device], tag: SimulatedTag, loaded: bool) -> list[Served]:
    free_at_s = [0.0 if loaded else -math.inf for _ in devices]
    caches = [PromptCache(1) for _ in devices]

    def end_s(node: int, arrival: Arrival) -> float:
        device, start_s = devices[node], max(arrival.at_s, free_at_s[node])
        if start_s - free_at_s[node] >= DEFAULT_KEEP_ALIVE_S:
            start_s, prompt_tokens = start_s + device.load_s(tag.file_bytes), arrival.prompt.tokens
        else:
            prompt_tokens = caches[node].uncached_tokens(arrival.prompt, CHARS_PER_TOKEN)
        return start_s + service_s(device, tag, prompt_tokens, arrival.answer_tokens)

    served = []
    for arrival in arrivals:
        soonest_s, node = min((end_s(node, arrival), node) for node in range(len(devices)))
        free_at_s[node] = soonest_s
        caches[node].remember(arrival.prompt.text)
        served.append(Served(node, soonest_s - arrival.at_s))
    return served
