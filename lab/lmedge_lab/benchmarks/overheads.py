"""What real HTTP adds to a run, and whether this machine kept up with it."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from lmedge_lab.benchmarks.playing import Reply
from lmedge_lab.simulation.scenario import Scenario
from lmedge_proxy.registry.trace import Trace

# Queueing multiplies a node's lateness, and it would pass for the router's fault.
_MOST_LATENESS = 0.03


class Overhead(NamedTuple):
    http_s: float  # what the client saw, less the wait for a slot and the node's own account of its time
    decode_s: float
    due_decode_s: float  # by the device model


def overheads_of(scenario: Scenario, replies: Sequence[Reply], traces: Sequence[Trace]) -> list[Overhead]:
    devices = {machine.name: machine.device for machine in scenario.machines}
    found = []
    for reply, trace in zip(replies, traces, strict=True):
        seen = trace.observations
        assert trace.tag
        due_s = devices[reply.node].decode_s(trace.tag.file_bytes, seen.response_tokens or 0)
        found.append(Overhead(reply.response_s - seen.wait_s - (seen.node_total_s or 0), seen.decode_s or 0, due_s))
    return found


def overhead_lines(overheads: Sequence[Overhead], mean_response_s: float) -> Iterator[str]:
    http_s = fmean(each.http_s for each in overheads)
    lateness = sum(each.decode_s for each in overheads) / sum(each.due_decode_s for each in overheads) - 1
    yield f"  HTTP and proxy {http_s * 1e3:.1f} ms a request, {http_s / mean_response_s:.2%} of the mean"
    yield f"  stand-ins      {lateness:.1%} slower than their devices"
    if lateness > _MOST_LATENESS:
        yield "  UNRELIABLE: this machine did not keep up. Lower --at-once or --speedup, or stop other work."
