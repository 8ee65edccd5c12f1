"""Puts Python's full garbage collections off until the server is quiet.

One walks every request under way, which for 10,000 of them stalls each stream for half a second. A request
leaves no cycles behind, so there is little to collect.
"""

import asyncio
import gc

_YOUNG_PER_MIDDLE = 2
# A full collection is due after so many middle ones, and is forced after far more.
_DUE, _OVERDUE = 30, 2_000


async def collect_when_quiet(quiet_tasks: int = 2_000, look_s: float = 10.0) -> None:
    before = gc.get_threshold()
    gc.set_threshold(before[0], _YOUNG_PER_MIDDLE, _OVERDUE)
    try:
        while True:
            await asyncio.sleep(look_s)
            if gc.get_count()[2] >= _DUE and len(asyncio.all_tasks()) < quiet_tasks:
                gc.collect()
    finally:
        gc.set_threshold(*before)
