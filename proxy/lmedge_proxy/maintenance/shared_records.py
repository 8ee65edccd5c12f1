"""Keeps one file of records the same in this process, on the disk, and on the other replicas."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import Generic

from lmedge_config.record_files import AnyRecord, RecordError, RecordFile, newer_in
from lmedge_proxy.errors import RequestError

logger = logging.getLogger(__name__)

_POLL_S = 0.2


class SharedRecords(Generic[AnyRecord]):
    def __init__(self, file: RecordFile[AnyRecord], on_change: Callable[[], None]) -> None:
        self.records: dict[str, AnyRecord] = {}
        self.fault: str | None = None
        self.tell: Callable[[str, AnyRecord], None] = lambda *_: None  # the other replicas
        self._file, self._on_change = file, on_change
        self._saved_as: object = None  # the file's stamp when it was last known to hold all the records
        self._is_unsaved = False

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            await self.sync()

    async def sync(self) -> None:
        """Saves what is new here, and takes in what a command or another process has written."""
        stamp = await asyncio.to_thread(self._file.stamp)
        if stamp == self._saved_as and not (self._is_unsaved or self.fault):
            return
        self._is_unsaved = False
        try:
            saved = await asyncio.to_thread(self._file.merge, dict(self.records))
        except RecordError as error:
            if self.fault != str(error):
                logger.error("%s", error)
            self.fault = str(error)
        else:
            self.fault, self._saved_as = None, stamp
            self._spread(saved)

    async def put(self, name: str, record: AnyRecord, even_if_unsaved: bool) -> None:
        try:
            await asyncio.to_thread(self._file.merge, {name: record})
        except RecordError as error:
            outcome = "Nothing was changed."
            if even_if_unsaved:
                outcome, self._is_unsaved = "The change is in force, but a restart would lose it.", True
                self._spread({name: record})
            raise RequestError(503, "not_saved", f"{error} {outcome}") from None
        self._spread({name: record})

    def adopt(self, name: str, record: AnyRecord) -> None:
        """Takes another replica's record, unless ours is newer."""
        self._is_unsaved |= bool(self._take({name: record}))

    def announce(self) -> None:
        for name, record in self.records.items():
            self.tell(name, record)

    def _spread(self, records: Mapping[str, AnyRecord]) -> None:
        for name, record in self._take(records).items():
            self.tell(name, record)

    def _take(self, records: Mapping[str, AnyRecord]) -> dict[str, AnyRecord]:
        if news := newer_in(records, self.records):
            self.records |= news
            self._on_change()
        return news
