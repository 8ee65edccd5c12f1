"""The chaos run. The seed fixes the requests and the order of faults; how they interleave is up to the machine."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from statistics import median

from lmedge_config.schema import Timeouts
from lmedge_lab.benchmarks.chaos import checks
from lmedge_lab.benchmarks.chaos.clients import STUCK_S, Clients
from lmedge_lab.benchmarks.chaos.nodes import STEADY, Host, dealt_spells
from lmedge_lab.benchmarks.chaos.replies import Ending
from lmedge_lab.benchmarks.chaos.stage import left_over, staged
from lmedge_lab.benchmarks.chaos.visits import Visit, plan_visits
from lmedge_lab.benchmarks.chaos.vitals import Vitals, vitals
from lmedge_lab.benchmarks.deployment import serving
from lmedge_proxy.registry.trace import Trace

_UNRULY_NODES, _SLOTS, _CLIENTS, _SAMPLES = 7, 2, 32, 100
# Any shorter, and a busy machine's own pauses would pass for a node's.
_TIMEOUTS = Timeouts(connect_s=2, first_token_s=2, token_gap_s=2, unmeasured_s=0.5, heartbeat_s=0.5, slow_client_s=1)
_NO_TIMEOUTS = Timeouts(STUCK_S, STUCK_S, STUCK_S, heartbeat_s=0.5, slow_client_s=STUCK_S)


async def run_storm(requests: int, seed: int, redis: str | None = None, stalls: bool = True) -> checks.Findings:
    """Stalls are the faults that only a time limit ends. Without them the limits are long, so no pause can meet one."""
    visits, findings = plan_visits(requests, seed, stalls), checks.Findings()
    hosts = [*(Host(f"unruly{i}", _SLOTS, visits) for i in range(_UNRULY_NODES)), Host(STEADY, _SLOTS, visits)]
    async with staged(hosts, redis, timeouts=_TIMEOUTS if stalls else _NO_TIMEOUTS, discovery_s=0.5) as stage:
        async with serving(stage.settings, stage.folder) as server, aclosing(Clients(server.url)) as clients:
            began, spells = time.monotonic(), dealt_spells(random.Random(seed), stalls)
            for host in hosts:
                host.on_arrival = lambda number: clients.at_node[number].set()
            async with asyncio.TaskGroup() as group:
                faults = [
                    group.create_task(host.misbehave(spells, random.Random(f"{seed} {host.name}")))
                    for host in hosts[:-1]
                ]
                endings, samples = await _visit(visits, clients, server.process.pid)
                took_s = time.monotonic() - began
                findings.check("slots and the queue return to zero", await left_over(clients.session, hosts))
                for task in faults:
                    task.cancel()
        traces, log = stage.traces(), server.log.read_text(errors="replace")

    excused = checks.out_of_retries(endings, sum((host.cut_short for host in hosts), Counter[int]()))
    quarters = [samples[len(samples) * i // 4 : len(samples) * (i + 1) // 4] for i in range(4)]
    rss_mb = [median(sample.rss_mb for sample in quarter) for quarter in quarters]
    files = [median(sample.files for sample in quarter) for quarter in quarters]
    findings.figures = [
        f"{requests} requests in {took_s:.0f} s, seed {seed}, {len(hosts)} nodes of {_SLOTS} slots, {_CLIENTS} clients",
        f"Stayed: {_tally(_ending_name(ending) for ending in endings.values())}",
        f"Not streamed, and out of retries: {len(excused)}",
        f"Left: {_tally(visit.leaves for visit in visits if visit.leaves)}",
        f"Cancelled, by the traces: {_tally(_phase(trace) for trace in traces if trace.outcome == 'cancelled')}",
        f"Faults: {_tally(spell for host in hosts for spell in host.spells.elements())}",
        f"Attempts made again: {_tally(failure.code for trace in traces for failure in trace.retried)}",
        f"Broken streams that were resumed: {sum(bool(trace.observations.resumed_tokens) for trace in traces)}",
        f"Answered by the steady node: {sum(t.node == STEADY and t.outcome == 'ok' for t in traces)}",
        f"RSS by quarter (median), MB: {', '.join(f'{mb:.1f}' for mb in rss_mb)}; peak {samples[-1].peak_mb:.1f}",
        f"Open files by quarter (median): {', '.join(f'{count:.0f}' for count in files)}",
    ]
    findings.check("one complete answer or one explicit error", checks.endings_of(endings, "malformed"))
    findings.check("no failure before the first token", checks.needless_failures(endings, excused))
    findings.check("under one stream in a thousand requests ends in an error", checks.unfinished(endings, requests))
    findings.check("nothing fails on the steady node", checks.wrongly_blamed(traces))
    findings.check("one trace each", checks.trace_faults(visits, endings, traces))
    findings.check("no node exceeds its slots", checks.overfilled(hosts))
    findings.check("no traceback in the log", checks.log_faults(log))
    findings.check("memory and open files are flat", checks.growth(rss_mb, files))
    return findings


async def _visit(visits: Sequence[Visit], clients: Clients, pid: int) -> tuple[dict[Visit, Ending], list[Vitals]]:
    """A client sends its next request when its last has ended, so a slow machine is not also overloaded."""
    endings, samples, remaining = {}, [], iter(visits)

    async def client() -> None:
        for visit in remaining:
            if visit.number % max(len(visits) // _SAMPLES, 1) == 0:
                samples.append(vitals(pid))
            if visit.leaves:
                await clients.vanish(visit)
            else:
                endings[visit] = await clients.stay(visit)

    async with asyncio.TaskGroup() as group:
        for _ in range(_CLIENTS):
            group.create_task(client())
    return endings, samples


def _ending_name(ending: Ending) -> str:
    if ending.kind == "error":
        return f"error {'after' if ending.had_tokens else 'before'} the first token"
    return ending.kind


def _phase(trace: Trace) -> str:
    if trace.requested_model is None:
        return "body unread"
    if trace.placement is None:
        return "waiting"
    if trace.observations.first_token_s is None:
        return "loading" if trace.placement.cold else "before the first token"
    return "mid-answer"


def _tally(names: Iterable[str]) -> str:
    return ", ".join(f"{name} {count}" for name, count in Counter(names).most_common()) or "none"
