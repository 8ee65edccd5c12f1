"""What the three runs share: nodes, a folder and settings for the server, and a look at what it left."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import aiohttp
import msgspec

from lmedge_config.schema import LearningSettings, Routing, Settings
from lmedge_lab.benchmarks.chaos.nodes import Host
from lmedge_lab.benchmarks.chaos.visits import ALIASES, COLD_TAG
from lmedge_lab.benchmarks.deployment import check_loopback
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Trace
from lmedge_proxy.status import Status

_SETTLE_S = 30.0


class Stage(NamedTuple):
    settings: Settings
    folder: Path

    def traces(self) -> list[Trace]:
        """Those of clients' requests. The server's own probes leave traces too."""
        with contextlib.closing(TraceStore(Path(self.settings.data_dir))) as store:
            traces = [msgspec.json.decode(stored.body, type=Trace) for stored in store.scan()]
        return [trace for trace in traces if trace.dialect != "probe"]


@asynccontextmanager
async def staged(hosts: Sequence[Host], redis: str | None = None, **settings: Any) -> AsyncIterator[Stage]:
    check_loopback(redis)
    async with AsyncExitStack() as running:
        for host in hosts:
            await running.enter_async_context(host.standin)
        folder = Path(running.enter_context(TemporaryDirectory(prefix="lmedge-chaos-")))
        chosen = Settings(
            tuple(host.settings for host in hosts),
            port=0,
            data_dir=str(folder / "data"),
            redis=redis,
            aliases=ALIASES,
            routing=Routing(exclude=(COLD_TAG,)),
            # The first trained model brings its library in: one step in memory, at no set time.
            learning=LearningSettings(retrain_traces=0),
            **settings,
        )
        yield Stage(chosen, folder)


async def status_of(session: aiohttp.ClientSession) -> Status:
    async with session.get("/lmedge/v1/status", raise_for_status=True) as reply:
        return msgspec.json.decode(await reply.read(), type=Status)


async def left_over(session: aiohttp.ClientSession, hosts: Sequence[Host], limit_s: float = _SETTLE_S) -> list[str]:
    """The counts that do not return to zero, in the proxy and on the nodes."""
    loop = asyncio.get_running_loop()
    give_up_at = loop.time() + limit_s
    while True:
        status = await status_of(session)
        counts = {"waiting in the proxy": status.waiting, "running in the proxy": status.running}
        counts |= {f"running on {host.name}": host.standin.active for host in hosts}
        if not any(counts.values()) or loop.time() >= give_up_at:
            return [f"{count} {where}" for where, count in counts.items() if count]
        await asyncio.sleep(0.05)
