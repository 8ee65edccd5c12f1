"""The promises, each held against what clients, nodes and the registry saw. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from lmedge_lab.benchmarks.chaos.nodes import STEADY, Host
from lmedge_lab.benchmarks.chaos.replies import Ending
from lmedge_lab.benchmarks.chaos.visits import Visit
from lmedge_proxy.registry.trace import Trace

Endings = Mapping[Visit, Ending]

# A first try and three more. Stated here, and not imported, so that a change to the bound shows.
_MOST_BROKEN_ANSWERS = 4
_GROWTH_MB, _GROWTH_FILES = 4.0, 16
_EXAMPLES = 3


@dataclass
class Findings:
    figures: list[str] = field(default_factory=list)
    promises: dict[str, list[str]] = field(default_factory=dict)

    def check(self, promise: str, breaches: Iterable[str]) -> None:
        self.promises[promise] = list(breaches)

    @property
    def broken(self) -> dict[str, list[str]]:
        return {promise: breaches for promise, breaches in self.promises.items() if breaches}

    def lines(self) -> Iterator[str]:
        yield from self.figures
        for promise, breaches in self.promises.items():
            yield f"BROKEN ({len(breaches)}): {promise}" if breaches else f"kept: {promise}"
            yield from (f"    {breach}" for breach in breaches[:_EXAMPLES])


def endings_of(endings: Endings, *kinds: str) -> list[str]:
    return [f"{visit.name}: {ending.detail}" for visit, ending in endings.items() if ending.kind in kinds]


def out_of_retries(endings: Endings, cut_short: Counter[int]) -> list[Visit]:
    """By the nodes' own count. A chore's answer is held back, as one that is not streamed is."""
    return [
        visit
        for visit, ending in endings.items()
        if ending.kind == "error"
        and (visit.chore or not visit.stream)
        and cut_short[visit.number] >= _MOST_BROKEN_ANSWERS
    ]


def needless_failures(endings: Endings, excused: Collection[Visit]) -> Iterator[str]:
    """One node is always well and holds every tag, so only an answer that has begun may fail."""
    for visit, ending in endings.items():
        if ending.kind == "error" and not ending.had_tokens and visit not in excused:
            yield f"{visit.name} ({'' if visit.stream else 'not '}streamed): {ending.detail}"


def unfinished(endings: Endings, requests: int) -> list[str]:
    """A few may run out of retries. A short run is allowed as many as one of 3,000 requests."""
    broken = [f"{visit.name}: {end.detail}" for visit, end in endings.items() if end.kind == "error" and end.had_tokens]
    return broken if len(broken) >= max(requests, 3_000) / 1_000 else []


def wrongly_blamed(traces: Iterable[Trace]) -> Iterator[str]:
    for trace in traces:
        for failure in (*trace.retried, trace.error):
            if failure and failure.node == STEADY and failure.code != "preempted":
                yield f"{trace.requested_model}: {failure.message}"


def trace_faults(visits: Sequence[Visit], endings: Endings, traces: Iterable[Trace]) -> Iterator[str]:
    """A client that left before its body was read has a trace with no name, so those can only be counted."""
    named: defaultdict[str | None, list[Trace]] = defaultdict(list)
    for trace in traces:
        named[trace.requested_model].append(trace)
    unread = 0
    for visit in visits:
        own, ending = named.pop(visit.name, []), endings.get(visit)
        if not own and visit.leaves in ("uploading", "waiting"):
            unread += 1
        elif len(own) != 1:
            yield f"{visit.name} has {len(own)} traces"
        elif ending and own[0].id != ending.request_id:
            yield f"{visit.name} was {ending.request_id}, but its trace is {own[0].id}"
        elif ending and own[0].outcome not in (("ok",) if ending.kind == "answer" else ("error", "refused")):
            yield f"{visit.name} ended as {ending.kind}, but its trace says {own[0].outcome}"
    if (nameless := len(named.pop(None, []))) != unread:
        yield f"{unread} clients left before their bodies were read, and there are {nameless} such traces"
    yield from (f"a trace of {name}, which nobody sent" for name in named)


def overfilled(hosts: Iterable[Host]) -> Iterator[str]:
    for host in hosts:
        if host.standin.peak_connected > host.slots:
            yield f"{host.name} had {host.standin.peak_connected} at once, with {host.slots} slots"


def log_faults(log: str) -> list[str]:
    lines = log.splitlines()
    return [" | ".join(lines[max(i - 1, 0) : i + 40])[:2_000] for i, line in enumerate(lines) if "Traceback" in line]


def growth(rss_mb: Sequence[float], files: Sequence[float]) -> Iterator[str]:
    """Given each quarter's level. The first is warm-up."""
    if (grown_mb := rss_mb[-1] - rss_mb[1]) > _GROWTH_MB:
        yield f"memory grew by {grown_mb:.1f} MB, and {_GROWTH_MB:g} is allowed"
    if (opened := files[-1] - files[1]) > _GROWTH_FILES:
        yield f"open files grew by {opened:g}, and {_GROWTH_FILES} is allowed"
