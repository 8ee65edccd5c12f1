"""Starts and stops the server's own quiz as `learning.auto_profile` changes."""

import asyncio
import importlib

from lmedge.server.background import in_background
from lmedge_proxy.api.proxy import Proxy

_LOOK_S = 1.0


async def profile_if_wanted(proxy: Proxy) -> None:
    while True:
        await _until_set(proxy, to=True)
        # The profiler is loaded only when it is wanted, and off the loop, so that it slows no start and no stream.
        await asyncio.to_thread(importlib.import_module, "lmedge_lab.profiler.auto_profiler")
        from lmedge_lab.profiler.auto_profiler import AutoProfiler

        async with in_background(AutoProfiler(proxy).run()):
            await _until_set(proxy, to=False)


async def _until_set(proxy: Proxy, to: bool) -> None:
    while proxy.settings.learning.auto_profile != to:
        await asyncio.sleep(_LOOK_S)
