"""What earlier runs have finished, in a file that is only appended to, so that a kill loses one line at most.

The first line is {"version":2}, and each other line has a `type`:

- `question` has a tag's `digest`, a hash of the `question`, `correct`, the `run`, and `auto` if the server asked.
- `probe` has a probe's `node`, `digest`, `kind` and timings.
- `pick` has the `seed`, `turn`, `topic` and `level` of a built-in question. `--restart` and `forget` keep these,
  because labels compare tags only on identical prompts.

A file of version 1 is migrated when it is opened, and the built-in questions that it has answers to open the quiz.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, Literal

import msgspec
from msgspec import Struct

FILE_NAME = "profile-progress.jsonl"
VERSION = 2

# A server that quizzes holds the lock for a moment at a time, so a command waits this long for it.
_LOCK_WAIT_S, _LOCK_STEP_S = 0.5, 0.02

ProbeKind = Literal["load", "decode", "prefill"]


class ProgressError(Exception):
    """The file cannot be used. The message says what to do."""


class ProgressBusy(ProgressError):
    """Another process holds the file."""


class Graded(Struct, tag="question"):
    digest: str
    question: str
    correct: bool | None  # None if the token cap cut its thinking off
    run: str = ""  # the profile run that asked, if it is known
    auto: bool = False  # asked by a server's own quiz, and not by `lmedge profile`


class Timed(Struct, tag="probe"):
    digest: str
    node: str
    kind: ProbeKind
    load_s: float | None = None  # None if the tag was loaded already
    prefill_tokens_s: float | None = None
    decode_tokens_s: float | None = None


class Picked(Struct, tag="pick"):
    """A built-in question that the quiz has chosen for every tag. These fields are enough to make it again."""

    seed: int
    turn: int
    topic: str
    level: int


Entry = Graded | Timed | Picked


class _Header(Struct):
    version: int


class Progress:
    def __init__(self, save: Callable[[Entry], None] = lambda _: None) -> None:
        self._save = save
        self.grades: dict[str, dict[str, bool | None]] = defaultdict(dict)
        """By digest, then by question id."""
        self.probes: dict[tuple[str, str], dict[ProbeKind, Timed]] = defaultdict(dict)
        """By node and digest."""
        self.picks: dict[tuple[int, int], Picked] = {}
        """By seed and turn, the oldest first."""
        self.profiled: set[str] = set()
        """The digests that `lmedge profile` has answers of."""
        self._runs: set[str] = set()

    def add(self, entry: Entry) -> None:
        self._save(entry)
        self.remember(entry)

    def remember(self, entry: Entry) -> None:
        if isinstance(entry, Graded):
            self.grades[entry.digest][entry.question] = entry.correct
            self._runs.add(entry.run)
            if not entry.auto:
                self.profiled.add(entry.digest)
        elif isinstance(entry, Timed):
            self.probes[entry.node, entry.digest][entry.kind] = entry
        else:
            self.picks.setdefault((entry.seed, entry.turn), entry)

    def new_run(self, now: float) -> str:
        """A name for a run's labels. If an earlier run began within the same second, the next second is taken."""
        while (run := time.strftime("profile-%Y%m%d-%H%M%S", time.localtime(now))) in self._runs:
            now += 1
        return run


@contextmanager
def open_progress(data_dir: Path, forget: Callable[[Entry], bool] | None = None) -> Iterator[Progress]:
    """Holds a lock meanwhile. With `forget`, a file that cannot be read is replaced too."""
    with _locked(data_dir, _LOCK_WAIT_S) as file:
        yield _load(file, partial(_append, file), forget)


def borrow_progress(data_dir: Path) -> Progress:
    """Holds the lock only while it reads or adds, so that a command can take the file. Adding then fails."""

    def save(entry: Entry) -> None:
        with _locked(data_dir, 0) as file:
            # A file that was deleted meanwhile would be left without its first line.
            if not file.seek(0, 2):
                raise ProgressBusy(f"{file.name} was removed.")
            _append(file, entry)

    with _locked(data_dir, 0) as file:
        return _load(file, save, None)


def _load(file: BinaryIO, save: Callable[[Entry], None], forget: Callable[[Entry], bool] | None) -> Progress:
    file.seek(0)
    saved = file.read()
    entries = _entries(saved)
    if entries is None and not forget:
        raise ProgressError(f"{file.name} {_why_unreadable(saved)}. --restart replaces it.")
    kept = [entry for entry in entries or () if not (forget and forget(entry))]
    if forget or not saved:
        file.truncate(0)
        _append(file, _Header(VERSION), *kept)
    else:
        if _version(saved) < VERSION:
            _migrate(Path(file.name), saved)
        if not saved.endswith(b"\n"):
            file.write(b"\n")
    progress = Progress(save)
    for entry in kept:
        progress.remember(entry)
    return progress


def _migrate(path: Path, saved: bytes) -> None:
    """Every line of version 1 is valid in version 2. Only the first is overwritten, so that a kill loses nothing."""
    with path.open("r+b") as file:
        file.write(msgspec.json.encode(_Header(VERSION)).ljust(len(saved.partition(b"\n")[0])))


def _append(file: BinaryIO, *lines: Entry | _Header) -> None:
    try:
        file.write(b"".join(msgspec.json.encode(line) + b"\n" for line in lines))
    except OSError as error:
        raise ProgressError(f"{file.name} cannot be written: {error.strerror}") from None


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


@contextmanager
def _locked(data_dir: Path, wait_s: float) -> Iterator[BinaryIO]:
    path = data_dir / FILE_NAME
    try:
        data_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise ProgressError(f"{path} cannot be written: {error.strerror}. Give another --data-dir.") from None
    with file:
        give_up_at = time.monotonic() + wait_s
        while not _try_lock(file):
            if time.monotonic() >= give_up_at:
                raise ProgressBusy(f"Another `lmedge profile` is using {path}.")
            time.sleep(_LOCK_STEP_S)
        yield file


def _try_lock(file: BinaryIO) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _version(saved: bytes) -> int:
    """0 if the first line does not give one."""
    try:
        return msgspec.json.decode(saved.partition(b"\n")[0], type=_Header).version
    except (msgspec.DecodeError, UnicodeError):
        return 0


def _entries(saved: bytes) -> list[Entry] | None:
    """None for a file that is damaged or of a later version."""
    if not saved:
        return []
    if not 1 <= _version(saved) <= VERSION:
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
