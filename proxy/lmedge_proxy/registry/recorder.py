"""Writes traces in batches, off the event loop."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.store import RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace

logger = logging.getLogger(__name__)

_BATCH_S = 0.2
_IDLE_PRUNE_S = 3_600
_MAX_PENDING = 10_000

_Result = TypeVar("_Result")


class Recorder:
    """While the store fails, traces wait in memory, up to a limit, and requests are served as ever."""

    def __init__(self, store: TraceStore, limits: RegistrySettings) -> None:
        self._store = store
        self._limits = limits
        # One thread, so that a read comes after every write that was asked for before it.
        self._thread = ThreadPoolExecutor(1, "registry")
        self._pending: deque[Trace] = deque()
        self._next_prune = 0.0
        self.dropped = 0
        self.fault: str | None = None

    def record(self, trace: Trace) -> None:
        if len(self._pending) < _MAX_PENDING:
            self._pending.append(trace)
        else:
            self.dropped += 1

    async def read(self, query: Callable[[TraceStore], _Result]) -> _Result:
        """Sees every trace recorded so far."""

        def write_then_query() -> _Result:
            self._write()
            return query(self._store)

        return await asyncio.wrap_future(self._thread.submit(write_then_query))

    async def run(self) -> None:
        while True:
            if self._pending or time.monotonic() >= self._next_prune:
                await asyncio.wrap_future(self._thread.submit(self._write))
            await asyncio.sleep(_BATCH_S)

    async def aclose(self) -> None:
        await self.read(TraceStore.close)
        self._thread.shutdown()

    def _write(self) -> None:
        batch = [self._pending.popleft() for _ in range(len(self._pending))]
        if not batch and time.monotonic() < self._next_prune:
            return
        self._next_prune = time.monotonic() + _IDLE_PRUNE_S
        try:
            self._store.add(batch)
            self._store.prune(self._limits, time.time())
        except RegistryError as error:
            if self.fault is None:
                logger.error("%s", error)
            self.fault = str(error)
            self._pending.extendleft(reversed(batch))
        else:
            self.fault = None
