"""One node's speeds over a whole period, from the timings in its traces.

The router's own estimates follow the last few answers. A replay needs the mean, so that the node's total work is right.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from lmedge_lab.devices import Device
from lmedge_lab.replay.history import Ran
from lmedge_lab.replay.prefill import Sample, fit_prefill
from lmedge_lab.replay.requests import Request
from lmedge_predictors.online.batching import Batching
from lmedge_predictors.tag import Tag

# One stall, as when a laptop sleeps, counts as at most this many times the usual pace.
_MOST_TIMES_USUAL = 10
# For a node that was never seen to load a model. It is the simulator's figure for a small SSD.
_ASSUMED_LOAD_S_PER_BYTE = 1 / 0.5e9
_LEAST_S = 1e-6


@dataclass(frozen=True)
class MeasuredDevice(Device):
    """Its times come from tables, by a tag's size, and the rates of a plain device are not used."""

    loads_s: Mapping[int, float] = field(default_factory=dict)  # by file bytes
    prompt_token_s: Mapping[int, float] = field(default_factory=dict)  # by parameters
    answer_token_s: Mapping[int, float] = field(default_factory=dict)  # by file bytes
    prompt_s: float = 0.0  # for each prompt, whatever its length
    stream_cost: float = 0.0

    def load_s(self, file_bytes: int) -> float:
        return self.loads_s[file_bytes]

    def prefill_s(self, parameters: int, tokens: int) -> float:
        return self.prompt_s + tokens * self.prompt_token_s[parameters]

    def decode_s(self, file_bytes: int, tokens: int = 1, streams: int = 1) -> float:
        return tokens * (1 + self.stream_cost * (streams - 1)) * self.answer_token_s[file_bytes]


def overhead_s(answers: Sequence[Ran]) -> float:
    """The usual time in the proxy and in Ollama's health check."""
    return max(median(_outside_s(ran) + (ran.observations.load_s or 0) - ran.loading_s for ran in answers), 0.0)


def measure(requests: Sequence[Request], others: Sequence[Ran], tags: Collection[Tag], slots: int) -> MeasuredDevice:
    """From one node's requests and its other traces, of which one must show its speed. Memory is left unlimited.

    A tag that never ran there gets the node's speeds on the others, in proportion to its size.
    """
    everything = [*(request.ran for request in requests), *others]
    answers, batching = [ran for ran in everything if ran.shows_speed], Batching()
    for ran in answers:
        batching.add(ran.tag.key, (ran.observations.response_tokens or 1) / _writing_s(ran), _company(ran), 1)
    writing = [
        Sample(ran.tag, ran.observations.response_tokens or 1, _writing_s(ran) / batching.slowdown(_company(ran)))
        for ran in answers
    ]
    prefill = fit_prefill(requests, others, slots)
    loading = [Sample(ran.tag, 1, ran.loading_s) for ran in everything if ran.loading_s]
    if loading:
        loads_s = _table(loading, tags, lambda tag: tag.file_bytes, lambda tag: tag.file_bytes)
    else:
        loads_s = {tag.file_bytes: tag.file_bytes * _ASSUMED_LOAD_S_PER_BYTE for tag in tags}
        # What answered here without ever loading is always in memory, as on most servers other than Ollama.
        loads_s |= {ran.tag.file_bytes: _LEAST_S for ran in answers}
    return MeasuredDevice(
        answers[0].node, 0, 0, 0, memory_gb=float("inf"), slots=slots, loads_s=loads_s, stream_cost=batching.cost,
        prompt_token_s=_table(prefill.samples, tags, lambda tag: round(tag.parameters), lambda t: t.active_billions),
        prompt_s=prefill.fixed_s, spare_prompts=prefill.spare_prompts,
        answer_token_s=_table(writing, tags, lambda tag: tag.file_bytes, lambda tag: tag.read_gb),
    )  # fmt: skip


def _outside_s(ran: Ran) -> float:
    return ran.observations.total_s - ran.observations.wait_s - (ran.observations.time_s or 0)


def _writing_s(ran: Ran) -> float:
    """All the time after the prompt was read. The node's own figure leaves out sampling and sending."""
    seen = ran.observations
    return max((seen.time_s or 0) - (seen.load_s or 0) - (seen.prefill_s or 0), seen.decode_s or 0, _LEAST_S)


def _company(ran: Ran) -> float:
    return ran.placement.other_streams if ran.observations.other_streams is None else ran.observations.other_streams


def _table(
    samples: Sequence[Sample], tags: Collection[Tag], size: Callable[[Tag], int], work: Callable[[Tag], float]
) -> dict[int, float]:
    """The seconds for one unit, by `size`. The time of a size with no samples is in proportion to `work`."""
    groups: dict[int, list[Sample]] = defaultdict(list)
    for sample in samples:
        groups[size(sample.tag)].append(sample)
    measured = {key: _unit_s(group) for key, group in groups.items()}
    per_work_s = median(measured[size(sample.tag)] / work(sample.tag) for sample in samples)
    return {size(tag): per_work_s * work(tag) for tag in tags} | measured


def _unit_s(samples: Sequence[Sample]) -> float:
    most_s = _MOST_TIMES_USUAL * median(sample.took_s / sample.units for sample in samples)
    took_s = sum(min(sample.took_s, most_s * sample.units) for sample in samples)
    return max(took_s / sum(sample.units for sample in samples), _LEAST_S)
