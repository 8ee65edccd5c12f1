"""Runs the parts of one request side by side."""

import asyncio
from collections.abc import Awaitable, Callable

from lmedge_proxy.errors import RequestError


async def side_by_side(run: Callable[[int], Awaitable[None]], count: int, at_once: int | None = None) -> None:
    """Calls `run` with each number below `count`, in order. The first failure cancels the rest, and is raised."""
    if count == 1:
        await run(0)
        return
    numbers = iter(range(count))

    async def work() -> None:
        for number in numbers:
            await run(number)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(min(count, at_once or count)):
                group.create_task(work())
    except ExceptionGroup as failures:
        if (faults := failures.split(RequestError)[1]) is not None:
            raise faults from None
        raise failures.exceptions[0] from None
