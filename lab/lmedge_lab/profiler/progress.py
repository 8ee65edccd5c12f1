"""What earlier runs have finished, in a file that is only appended to, so that a kill loses one line at most."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal

import msgspec
from msgspec import Struct

FILE_NAME = "profile-progress.jsonl"
VERSION = 1

ProbeKind = Literal["load", "decode", "prefill"]


class ProgressError(Exception):
    """The file cannot be used. The message says what to do."""


class Graded(Struct, tag="question"):
    digest: str
    question: str
    correct: bool | None  # None if the token cap cut its thinking off
    run: str = ""  # the profile run that asked, if it is known


class Timed(Struct, tag="probe"):
    digest: str
    node: str
    kind: ProbeKind
    load_s: float | None = None  # None if the tag was loaded already
    prefill_tokens_s: float | None = None
    decode_tokens_s: float | None = None


Entry = Graded | Timed


class _Header(Struct):
    version: int


class Progress:
    def __init__(self, file: BinaryIO | None = None) -> None:
        self._file = file
        self.grades: dict[str, dict[str, bool | None]] = defaultdict(dict)
        """By digest, then by question id."""
        self.probes: dict[tuple[str, str], dict[ProbeKind, Timed]] = defaultdict(dict)
        """By node and digest."""

    def add(self, entry: Entry) -> None:
        if self._file:
            try:
                self._file.write(msgspec.json.encode(entry) + b"\n")
            except OSError as error:
                raise ProgressError(f"{self._file.name} cannot be written: {error.strerror}") from None
        self.remember(entry)

    def remember(self, entry: Entry) -> None:
        if isinstance(entry, Graded):
            self.grades[entry.digest][entry.question] = entry.correct
        else:
            self.probes[entry.node, entry.digest][entry.kind] = entry


@contextmanager
def open_progress(data_dir: Path, forget: Callable[[Entry], bool] | None = None) -> Iterator[Progress]:
    """Holds a lock meanwhile. With `forget`, a file that cannot be read is replaced too."""
    path = data_dir / FILE_NAME
    try:
        data_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise ProgressError(f"{path} cannot be written: {error.strerror}. Give another --data-dir.") from None
    with file:
        _lock(file)
        file.seek(0)
        saved = file.read()
        entries = _entries(saved)
        if entries is None and not forget:
            raise ProgressError(f"{path} {_why_unreadable(saved)}. --restart replaces it.")
        progress = Progress(file)
        if forget or not saved:
            file.truncate(0)
            file.write(msgspec.json.encode(_Header(VERSION)) + b"\n")
        elif not saved.endswith(b"\n"):
            file.write(b"\n")
        for entry in entries or ():
            if not forget:
                progress.remember(entry)
            elif not forget(entry):
                progress.add(entry)
        yield progress


def read_grades(data_dir: Path) -> list[Graded]:
    """Writes nothing and takes no lock, so it also works while a profile is running."""
    path = data_dir / FILE_NAME
    try:
        saved = path.read_bytes()
    except FileNotFoundError:
        return []
    except OSError as error:
        raise ProgressError(f"{path} cannot be read: {error.strerror}.") from None
    if (entries := _entries(saved)) is None:
        raise ProgressError(f"{path} {_why_unreadable(saved)}.")
    return [entry for entry in entries if isinstance(entry, Graded)]


def _why_unreadable(saved: bytes) -> str:
    return "is from a newer LMEdge" if _version(saved) > VERSION else "is damaged"


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ProgressError(f"Another `lmedge profile` is using {file.name}.") from None


def _version(saved: bytes) -> int:
    """0 if the first line does not give one."""
    try:
        return msgspec.json.decode(saved.partition(b"\n")[0], type=_Header).version
    except (msgspec.DecodeError, UnicodeError):
        return 0


def _entries(saved: bytes) -> list[Entry] | None:
    """None for a file that is not of this version."""
    if not saved:
        return []
    if _version(saved) != VERSION:
        return None
    decoder: msgspec.json.Decoder[Entry] = msgspec.json.Decoder(Entry)
    entries = []
    for line in saved.splitlines()[1:]:
        try:
            entries.append(decoder.decode(line))
        except (msgspec.DecodeError, UnicodeError):
            # A torn line. Its work is done again.
            continue
    return entries
