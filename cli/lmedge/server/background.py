"""Ties a task to a block."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        # A library's time-out or clean-up can swallow a cancellation that lands on it.
        while task.cancel():
            await asyncio.wait([task], timeout=0.5)
        if not task.cancelled():
            task.result()
