"""Writes traces in batches, off the event loop."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from lmedge_config.schema import RegistrySettings
from lmedge_proxy.registry.faults import Locked, RegistryError, Unusable
from lmedge_proxy.registry.keeper import Keeper
from lmedge_proxy.registry.prompts import PromptEncoder
from lmedge_proxy.registry.store import Row, TraceStore
from lmedge_proxy.registry.trace import Trace

logger = logging.getLogger(__name__)

_BATCH_S, _BATCH_ROWS = 0.2, 500
_RETRY_S = 1.0
_IDLE_PRUNE_S = 3_600
# Pruning counts all the rows, so it waits until this share of registry.max_traces is new.
_UNPRUNED_SHARE = 0.001
_MAX_PENDING, _MAX_PENDING_BYTES = 10_000, 64 * 10**6
# A batch is soon tried again, so it hardly waits for a lock. A label and the last batch have one chance.
_BRIEF_S, _PATIENT_S = 0.1, 2.0
# An import takes the lock again and again, which is no fault.
_USUAL_LOCK_S = 1.0

_Result = TypeVar("_Result")


class _Pending(NamedTuple):
    row: Row
    size_bytes: int


class Recorder:
    """While the registry fails, traces wait in memory, up to a limit, and requests are served as ever."""

    def __init__(self, data_dir: Path, limits: RegistrySettings, shared: bool = False) -> None:
        """`shared` is for a replica on Redis."""
        self.on_record: Callable[[Trace], None] | None = None
        self._keeper = Keeper(data_dir, shared)
        self._limits = limits
        # One thread, so that a read comes after every write that was asked for before it.
        self._thread = ThreadPoolExecutor(1, "registry")
        self._pending: deque[_Pending] = deque()
        self._prompts = PromptEncoder()
        # Two counts, so that each has one thread that changes it.
        self._queued_bytes = self._written_bytes = 0
        self._next_prune = self._next_try = 0.0
        self._unpruned = 0  # rows written since the last pruning
        self._failing_since: float | None = None
        self.dropped = 0
        self.fault: str | None = None

    @property
    def pending(self) -> int:
        return len(self._pending)

    def reconfigure(self, limits: RegistrySettings) -> None:
        self._limits, self._next_prune = limits, 0.0

    def record(self, trace: Trace) -> None:
        self.keep(trace)
        if self.on_record:
            self.on_record(trace)

    def keep(self, trace: Trace) -> None:
        """Without passing it on, as for another replica's."""
        too_large = self.fault and self._queued_bytes - self._written_bytes >= _MAX_PENDING_BYTES
        if too_large or self.pending >= _MAX_PENDING or (row := _encoded(trace, self._prompts)) is None:
            self.dropped += 1
            return
        size_bytes = len(row.body)
        if (prompt := row.long_prompt) and not prompt.is_counted:
            size_bytes, prompt.is_counted = size_bytes + len(prompt.json), True
        self._queued_bytes += size_bytes
        self._pending.append(_Pending(row, size_bytes))

    async def read(self, query: Callable[[TraceStore], _Result]) -> _Result:
        """Sees every trace recorded so far, unless they cannot be written."""

        def write_then_query() -> _Result:
            self._write_if_due()
            try:
                with self._keeper.store(_BRIEF_S) as store:
                    store.wait_for_locks(_BRIEF_S if self.fault else _PATIENT_S)
                    return query(store)
            except RegistryError as error:
                if isinstance(error, Unusable) or not self.fault:
                    self._failed(error)
                raise

        return await asyncio.wrap_future(self._thread.submit(write_then_query))

    async def run(self) -> None:
        while True:
            if self._is_due():
                await asyncio.wrap_future(self._thread.submit(self._write_if_due))
            await asyncio.sleep(_BATCH_S)

    async def aclose(self) -> None:
        def write_then_close() -> None:
            if self._pending:
                self._write(_PATIENT_S)
            self._keeper.close()

        await asyncio.wrap_future(self._thread.submit(write_then_close))
        self._thread.shutdown()
        if self._pending:
            logger.error("Traces lost because the registry could not be written: %d", self.pending)

    def _is_due(self) -> bool:
        now = time.monotonic()
        return now >= self._next_try and bool(self._pending or self._failing_since or now >= self._next_prune)

    def _write_if_due(self) -> None:
        if self._is_due():
            self._write(_BRIEF_S)

    def _write(self, patience_s: float) -> None:
        now = time.monotonic()
        self._unpruned += self.pending
        prunes = now >= self._next_prune or self._unpruned > self._limits.max_traces * _UNPRUNED_SHARE
        if prunes:
            self._next_prune, self._unpruned = now + _IDLE_PRUNE_S, 0
        try:
            with self._keeper.store(patience_s) as store:
                for left in range(self.pending, 0, -_BATCH_ROWS):
                    batch = [self._pending[i].row for i in range(min(left, _BATCH_ROWS))]
                    store.add_rows(batch)
                    self._written_bytes += sum(self._pending.popleft().size_bytes for _ in batch)
                if prunes:
                    store.prune(self._limits, time.time())
        except RegistryError as error:
            self._failed(error)
        except Exception as error:
            if self.fault is None:
                logger.exception("Writing traces failed")
            self._failed(RegistryError(f"Writing traces failed with {type(error).__name__}. The log has the cause."))
        else:
            if self.fault:
                logger.info("The registry is back")
            self.fault = self._failing_since = None

    def _failed(self, error: RegistryError) -> None:
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        if isinstance(error, Locked) and now - self._failing_since < _USUAL_LOCK_S:
            return
        if self.fault != str(error):
            logger.error("%s Serving goes on, and traces wait in memory.", error)
        self.fault, self._next_try = str(error), now + _RETRY_S


def _encoded(trace: Trace, prompts: PromptEncoder) -> Row | None:
    """Each trace by itself, so that one that cannot be stored costs no other."""
    try:
        return Row.of(trace, prompts)
    except Exception as error:
        # Not the error's message, which may quote a prompt.
        if trace.prompt is None and trace.answer is None and trace.requested_model is None:
            logger.warning("Trace %s cannot be encoded (%s), and is dropped", trace.id, type(error).__name__)
            return None
        return _encoded(replace(trace, prompt=None, answer=None, requested_model=None), prompts)
