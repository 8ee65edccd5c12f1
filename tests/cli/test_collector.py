import asyncio
import gc
import sys
import weakref

import pytest

from lmedge.server.background import in_background
from lmedge.server.collector import collect_when_quiet


class Loop:
    def __init__(self):
        self.itself = self


@pytest.mark.skipif(sys.version_info[:2] == (3, 14), reason="this Python has no middle generation")
@pytest.mark.parametrize("quiet", [False, True])
async def test_an_old_cycle_is_collected_only_while_few_tasks_run(quiet):
    async with in_background(collect_when_quiet(quiet_tasks=10_000 if quiet else 0, look_s=0)):
        await asyncio.sleep(0)
        cycle = Loop()
        alive = weakref.ref(cycle)
        for _ in range(30):
            gc.collect(1)
        del cycle
        for _ in range(3):
            await asyncio.sleep(0)
        assert (alive() is None) == quiet
