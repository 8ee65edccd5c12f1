"""When each trace's label was forgotten, so that a replay of the Stream between replicas does not bring it back.

The record is a file beside the registry, because it must outlast a trace that is pruned once it has no label.

Under `traces`, it maps each trace's id to when its label was forgotten, in Unix seconds.
"""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

logger = logging.getLogger(__name__)

FILE_NAME = "forgotten_labels.json"
_FORMAT = 1
# More than the Stream holds.
_MOST_KEPT = 20_000


class _Versioned(msgspec.Struct):
    format: int


class _Record(_Versioned):
    traces: dict[str, float]  # Unix seconds by id, the latest last


class ForgottenLabels:
    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / FILE_NAME
        self._read_as: tuple[int, int] | None = None
        self._times: dict[str, float] = {}

    def stamp(self) -> tuple[int, int] | None:
        """Changes whenever labels have been forgotten."""
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def when(self, trace_id: str) -> float | None:
        return self._current().get(trace_id)

    @contextlib.contextmanager
    def adding(self, trace_ids: Sequence[str], now: float) -> Iterator[None]:
        """For the block that clears the labels. One process at a time may use it.

        The file is written before the block, so that a full disk stops the forgetting, and takes its place after it.
        """
        added = dict.fromkeys(trace_ids, now)
        times = [*(item for item in self._current().items() if item[0] not in added), *added.items()]
        draft = self._path.with_suffix(".draft")
        try:
            draft.write_bytes(msgspec.json.encode(_Record(_FORMAT, dict(times[-_MOST_KEPT:]))))
            yield
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def _current(self) -> dict[str, float]:
        if (stamp := self.stamp()) != self._read_as:
            self._read_as, self._times = stamp, self._read() if stamp else {}
        return self._times

    def _read(self) -> dict[str, float]:
        try:
            saved = self._path.read_bytes()
            if (found := msgspec.json.decode(saved, type=_Versioned).format) > _FORMAT:
                raise ValueError(f"it has format {found}, from a newer LMEdge")
            return msgspec.json.decode(saved, type=_Record).traces
        except (OSError, ValueError, msgspec.DecodeError) as error:
            logger.warning("%s is not used (%s). Labels forgotten earlier may return from Redis.", self._path, error)
            return {}
