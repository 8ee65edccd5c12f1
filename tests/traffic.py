"""Made-up registries for the report's tests. The times come from plain queues here, not from the simulator."""

import contextlib
import math
from dataclasses import dataclass, field
from itertools import count

from msgspec.structs import replace

from lmedge_lab.evaluation.outcomes import features_of
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Decision, Observations, Trace
from lmedge_router.ticket import Cost, Prediction, ScoredCandidate
from tests.builders import make_tag

START, PROMPT_TOKENS, ANSWER_TOKENS = 1_800_000_000.0, 100, 100
BIG = make_tag("big:8b", 5, 8, weights="aaaaaaaaaaaa+8B+Q4_K_M")
SMALL = make_tag("small:1b", 1, 1, weights="bbbbbbbbbbbb+1B+Q4_K_M")
_IDS = count()


@dataclass
class Box:
    """A node with one slot. An answer takes 100 × its tag's GB ÷ `gb_s`, and reading a prompt a tenth of that."""

    name: str
    gb_s: float
    tags: tuple
    load_s: float = 0.0
    keep_alive_s: float = 300.0
    most_models: int = 3
    is_down: bool = False
    free_at: float = 0.0
    used_at: dict = field(default_factory=dict)

    def serve(self, tag, at):
        began = max(at, self.free_at)
        is_cold = bool(self.load_s) and began - self.used_at.pop(tag, -math.inf) > self.keep_alive_s
        decode_s = ANSWER_TOKENS * tag.read_gb / self.gb_s
        load_s, prefill_s = self.load_s * is_cold, decode_s / 10
        time_s = load_s + prefill_s + decode_s
        self.free_at = self.used_at[tag] = began + time_s
        self.used_at = dict(list(self.used_at.items())[-self.most_models :])
        return Observations(
            wait_s=began - at, time_s=time_s, total_s=self.free_at - at, response_bytes=360,
            prompt_tokens=PROMPT_TOKENS, response_tokens=ANSWER_TOKENS,
            load_s=load_s, prefill_s=prefill_s, decode_s=decode_s,
        )  # fmt: skip


def chat(at, box, tag, boxes=(), weaker=(), **changes):
    """The trace of a request that `box` answered with `tag`. It could have used the `weaker` tags, had θ allowed."""
    number, seen = next(_IDS), box.serve(tag, at)
    candidates = tuple(
        ScoredCandidate(
            each.name, held.name, Prediction(1, 0.9 if held == tag else 0.3, 1, 0, 100), Cost(*[0] * 6), 4_096,
            "the node is down: it refused" if each.is_down else None if held == tag else "accuracy 0.3 is below", None,
        )
        for each in boxes or [box]
        for held in each.tags
        if held in (tag, *weaker)
    )  # fmt: skip
    trace = Trace(
        f"req_{number}", START + at, "openai", model=tag.name, node=box.name, tag=tag, outcome="ok",
        features=replace(features_of("Hello"), prompt_hash=f"{number}", opening_hash=f"{number}"), observations=seen,
        placement=Decision("lmedge", 0.1, "interactive", 0.8, 4_096, seen.load_s > 0, 0, candidates),
    )  # fmt: skip
    return replace(trace, **changes)


def steady(box, tag, boxes=(), requests=40, gap_s=20.0, start_s=0.0, **more):
    return [chat(start_s + i * gap_s, box, tag, boxes, **more) for i in range(requests)]


def probe(box, tag):
    return chat(-1_000, box, tag, source="profile")


def store(folder, traces):
    folder.mkdir(exist_ok=True)
    with contextlib.closing(TraceStore(folder)) as registry:
        registry.add(sorted(traces, key=lambda trace: trace.created))
    return str(folder)
