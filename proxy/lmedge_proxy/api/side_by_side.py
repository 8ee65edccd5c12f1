"""Runs the parts of one request side by side."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from lmedge_proxy.errors import RequestError


async def side_by_side(run: Callable[[int], Awaitable[None]], count: int, at_once: int | None = None) -> None:
    """Calls `run` with each number below `count`, in order. The first failure cancels the rest, and is raised."""
    if count == 1:
        await run(0)
        return
    numbers = iter(range(count))
    failures: list[Exception] = []

    async def work() -> None:
        try:
            for number in numbers:
                await run(number)
        except Exception as error:
            if not failures:
                for task in tasks:
                    task.cancel()
            failures.append(error)

    # Not a TaskGroup, which keeps what it raises in a cycle, and with that the whole request.
    tasks = [asyncio.create_task(work()) for _ in range(min(count, at_once or count))]
    try:
        await asyncio.gather(*tasks, return_exceptions=True)
        if faults := [error for error in failures if not isinstance(error, RequestError)]:
            raise ExceptionGroup("Parts of a request failed", faults)
        if failures:
            raise failures[0]
    finally:
        # A cancelled task keeps its traceback until it is asked, and since Python 3.14 that can lead back to the task.
        for task in filter(asyncio.Task.cancelled, tasks):
            with contextlib.suppress(asyncio.CancelledError):
                task.result()
        # Tracebacks lead back to both lists.
        tasks.clear()
        failures.clear()
