"""An exporter for a machine whose load the test sets."""

import time
from contextlib import asynccontextmanager

from aiohttp import web

CORES = 4


class Machine:
    """`kind` is the exporter that it speaks as. `busy` gives the share of its CPU in use.

    Prometheus dates a sample by when it asked, so a late answer gives a wrong rate, and a lost one ends the series.
    Neither happens to a `dated` machine, which dates its own samples.
    """

    def __init__(self, kind, dated):
        self.kind, self.url, self.reply, self._dated = kind, "", None, dated
        self.busy, self.gpu_percent, self.free_bytes = lambda: 0.0, 0, 12e9
        self._at = self._began = time.monotonic()
        # Each only grows: a difference of two sums can fall by a rounding error, which reads as a counter's reset.
        self._used_s = self._idle_s = 0.0

    @property
    def instance(self):
        return self.url.removeprefix("http://")

    async def metrics(self, _):
        now, busy = time.monotonic(), self.busy()
        self._used_s += (now - self._at) * busy
        self._idle_s += (now - self._at) * (1 - busy)
        self._at = now
        ending = f" {time.time() * 1000:.0f}\n" if self._dated else "\n"
        return web.Response(text=self.reply or ending.join(self._lines(now - self._began)) + ending)

    def _lines(self, up_s):
        if self.kind == "node_exporter":
            yield from (f'node_cpu_seconds_total{{cpu="{i}",mode="idle"}} {self._idle_s}' for i in range(CORES))
            yield f"node_memory_MemAvailable_bytes {self.free_bytes}"
            for way in ("receive", "transmit"):
                for device in ("eth0", "lo", "br0", "vmbr0"):
                    yield f'node_network_{way}_bytes_total{{device="{device}"}} {up_s * 5e5}'
        elif self.kind == "cadvisor":
            yield from (f"machine_cpu_cores {CORES}", "machine_memory_bytes 16e9")
            for group in ("/", "/docker"):
                yield f'container_cpu_usage_seconds_total{{id="{group}"}} {self._used_s * CORES}'
                yield f'container_memory_working_set_bytes{{id="{group}"}} {16e9 - self.free_bytes}'
                for way in ("receive", "transmit"):
                    yield f'container_network_{way}_bytes_total{{id="{group}",interface="eth0"}} {up_s * 5e5}'
        else:
            for gpu in range(2):
                yield f'DCGM_FI_DEV_GPU_UTIL{{gpu="{gpu}"}} {self.gpu_percent}'
                yield f'DCGM_FI_DEV_FB_FREE{{gpu="{gpu}"}} 1024'


@asynccontextmanager
async def exporting(kind="node_exporter", dated=False):
    machine, application = Machine(kind, dated), web.Application()
    application.router.add_get("/metrics", machine.metrics)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        machine.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        yield machine
    finally:
        await runner.cleanup()
