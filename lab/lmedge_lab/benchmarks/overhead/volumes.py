"""Long conversations and a large registry."""

import contextlib
import random
import sqlite3
import statistics
import time
from dataclasses import replace
from pathlib import Path

import msgspec

from lmedge_lab.benchmarks.overhead.comparison import Results, percentiles_ms, ratio, settled_cpu_s, warm_up
from lmedge_lab.benchmarks.overhead.stage import Sizes, staged
from lmedge_lab.benchmarks.processes import usage
from lmedge_lab.evaluation.synthetic import synthetic_prompt
from lmedge_lab.simulation.loading import load_scenario
from lmedge_proxy.registry.store import FILE_NAME

_CONVERSATIONS_KB, _LONG_WINDOW = (10, 100, 1_000), 1_048_576
_TRACES, _LOOK_UPS = 1_000_000, 5


async def long_conversations(sizes: Sizes) -> Results:
    """Messages of 1 KB, none seen before, for tags whose windows are widened to hold them."""
    machines = [
        replace(machine, tags=tuple(replace(tag, context_limit=_LONG_WINDOW) for tag in machine.tags))
        for machine in load_scenario("home").machines
    ]
    chance, found = random.Random(0), []
    texts = [synthetic_prompt(chance, 250)[:960] for _ in range(_CONVERSATIONS_KB[-1])]
    async with staged(machines, sizes.training_traces) as stage, stage.lmedge() as proxy:
        await warm_up(stage.client, proxy, sizes)
        for kb in _CONVERSATIONS_KB:
            added_s, cpu_s = [], await settled_cpu_s(proxy)
            for _ in range(max(sizes.requests * 100 // max(kb, 100), 3)):
                messages = [
                    {"role": "user" if (kb - turn) % 2 else "assistant", "content": f"{chance.random():.6f} {text}"}
                    for turn, text in enumerate(chance.sample(texts, kb))
                ]
                direct, proxied = [await stage.client.ask(one, False, messages) for one in (stage.direct, proxy)]
                added_s.append(proxied.total_s - direct.total_s)
            cpu_ms = (await settled_cpu_s(proxy) - cpu_s) / len(added_s) * 1e3
            found.append({"added p50 ms": statistics.median(added_s) * 1e3, "CPU ms each": cpu_ms})
            yield f"a conversation of {kb:,} KB", found[-1]
    growth = {name.replace(" ms", ""): ratio(found[-1][name], found[0][name]) for name in found[0]}
    yield "1 MB / 10 KB, 100 times the input", growth


async def many_traces(sizes: Sizes) -> Results:
    """The registry is filled with copies of the traces of real requests."""
    count = sizes.scaled(_TRACES)
    async with staged(load_scenario("home").machines, sizes.training_traces) as stage:
        async with stage.lmedge(sizes.concurrency) as proxy:
            await warm_up(stage.client, proxy, sizes)
        early_id = _multiply(stage.data_dir / FILE_NAME, count)
        async with stage.lmedge() as proxy:
            assert proxy.pid
            [latest] = msgspec.json.decode(await stage.client.get(proxy, "/lmedge/v1/traces?limit=1"))["data"]
            routes = {
                "one by id": f"traces/{early_id}",
                "the first page": "traces",
                "a late page": f"traces?after={early_id}",
                "by model": f"traces?model={latest['model']}",
                "by a model with none": "traces?model=absent",
                "by a node with none": "traces?node=absent",
                "by an outcome with none": "traces?outcome=error",
                "usage by model": "usage?by=model",
                **{f"the page's {route}": route for route in ("recent", "status", "queue")},
            }
            for name, route in routes.items():
                times_s = []
                for _ in range(_LOOK_UPS):
                    began = time.perf_counter()
                    await stage.client.get(proxy, f"/lmedge/v1/{route}")
                    times_s.append(time.perf_counter() - began)
                found = {"p50": percentiles_ms(times_s)["p50"], "longest": max(times_s) * 1e3}
                yield f"{count:,} traces, {name}, ms", found
            yield f"{count:,} traces, process", {"resident MB": usage(proxy.pid).rss_mb, "start-up s": proxy.start_s}


def _multiply(registry: Path, count: int) -> str:
    """Returns the id of the earliest copy. In SQL, since adding them as traces would take minutes."""
    with contextlib.closing(sqlite3.connect(registry, isolation_level=None)) as database:
        database.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -200000;"
            "CREATE TEMP TABLE served AS SELECT * FROM traces WHERE source != 'import' LIMIT 500"
        )
        database.execute(
            "WITH RECURSIVE copies(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM copies LIMIT ?)"
            " INSERT INTO traces (id, created, model, node, outcome, source, writer, body)"
            " SELECT printf('%032x', n), created, model, node, outcome, source, writer,"
            " replace(body, id, printf('%032x', n))"
            " FROM copies CROSS JOIN served ON served.rowid = 1 + n % (SELECT count(*) FROM served)",
            [count],
        )
        database.execute("PRAGMA journal_mode = WAL")
    return f"{0:032x}"
