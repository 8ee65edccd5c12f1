import asyncio
import time

import pytest

from tests.clock import without_pauses


async def test_a_pause_ends_no_limit_and_waiting_still_does():
    with without_pauses():
        async with asyncio.timeout(0.2):
            time.sleep(0.3)
            await asyncio.sleep(0.01)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.Event().wait(), 0.05)
