"""Many requests at once on 4 slots, with the default limits."""

import asyncio
import time
from contextlib import aclosing, suppress

import aiohttp

from lmedge_lab.benchmarks.chaos import checks
from lmedge_lab.benchmarks.chaos.clients import Clients
from lmedge_lab.benchmarks.chaos.nodes import Host
from lmedge_lab.benchmarks.chaos.stage import left_over, staged, status_of
from lmedge_lab.benchmarks.chaos.visits import Visit
from lmedge_lab.benchmarks.chaos.vitals import vitals
from lmedge_lab.benchmarks.deployment import BenchmarkError, serving
from lmedge_lab.standin import Hold

_NODES, _SLOTS = 2, 2
_SPARE_FILES = 200
# Short of timeouts.first_token_s, which would end the requests that hold the slots.
_GATHER_S = 50.0


async def run_burst(requests: int, redis: str | None = None) -> checks.Findings:
    """The slots are held until all the requests wait, or the first would end before the last had been sent."""
    hosts, findings = [Host(f"node{i}", _SLOTS) for i in range(_NODES)], checks.Findings()
    visits = [Visit(number, stream=number % 2 == 0) for number in range(requests + _NODES * _SLOTS)]
    async with staged(hosts, redis) as stage:
        async with serving(stage.settings, stage.folder) as server, aclosing(Clients(server.url)) as clients:
            # After the server has started, so that it has the limit that a user's would.
            _allow_files(requests + _SPARE_FILES)
            holds = [Hold() for _ in visits[requests:]]
            for i, hold in enumerate(holds):
                hosts[i % _NODES].standin.script(hold)
            async with asyncio.TaskGroup() as group:
                for visit in visits[requests:]:
                    group.create_task(clients.stay(visit))
                async with asyncio.timeout(_GATHER_S):
                    await asyncio.gather(*(hold.reached.wait() for hold in holds))
                async with aclosing(Clients(server.url)) as watcher:
                    waiting = (await status_of(watcher.session)).waiting
                    before, began = vitals(server.process.pid), time.monotonic()
                    tasks = {visit: group.create_task(clients.stay(visit)) for visit in visits[:requests]}
                    while waiting < requests and time.monotonic() - began < _GATHER_S:
                        await asyncio.sleep(0.1)
                        # A server that is out of files cannot give its status.
                        with suppress(aiohttp.ClientError):
                            waiting = (await status_of(watcher.session)).waiting
                        if any(task.done() for task in tasks.values()):
                            break
                full, gathered_s = vitals(server.process.pid), time.monotonic() - began
                for hold in holds:
                    hold.release()
            after, took_s = vitals(server.process.pid), time.monotonic() - began
            findings.check("slots and the queue return to zero", await left_over(clients.session, hosts))
        traces, log = stage.traces(), server.log.read_text(errors="replace")

    endings = {visit: task.result() for visit, task in tasks.items()}
    findings.figures = [
        f"{requests} requests on {_NODES * _SLOTS} slots: {waiting} waiting after {gathered_s:.1f} s, "
        f"all ended after {took_s:.1f} s",
        f"Server: RSS {before.rss_mb:.0f} MB before and {after.peak_mb:.0f} MB at its peak, {full.files} open files, "
        f"{(after.cpu_s - before.cpu_s) / requests * 1e3:.1f} ms of CPU a request",
    ]
    findings.check("all wait at once", [f"only {waiting} did: see `ulimit -n`"] if waiting < requests else [])
    findings.check("all are answered in full", checks.endings_of(endings, "error", "malformed"))
    findings.check("one trace each", checks.trace_faults(visits, endings, traces))
    findings.check("no node exceeds its slots", checks.overfilled(hosts))
    findings.check("no traceback in the log", checks.log_faults(log))
    return findings


def _allow_files(count: int) -> None:
    # Windows has no such module, and can still run the other benchmarks.
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        raise BenchmarkError(f"This burst needs {count} open files, and the hard limit is {hard}")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
