"""A file as a stream of text: unzipped and decoded, with its damage marked rather than raised."""

import codecs
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lmedge_config.tables.records import TableError
from lmedge_config.textfile import marked_encoding

_CHUNK_CHARS = 65_536
# Rows that a chat model wrote are often saved with their Markdown fence.
_FENCED = re.compile(r"```[\w -]*([\r\n].*[\r\n])```\s*", re.DOTALL)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\xfd7zXZ": "an xz archive",
}

# No decoder gives a lone surrogate, so one can stand for bytes that did not decode until their row is known.
SURROGATE = re.compile("[\ud800-\udfff]")
_MARK_UNDECODED = "lmedge-mark-undecoded"


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\udcff", error.end


codecs.register_error(_MARK_UNDECODED, _mark_undecoded)


class _Unzipped(io.RawIOBase):
    """Ends where the archive is damaged, so that the rows before that are kept."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._archive = gzip.GzipFile(fileobj=file)
        self.damaged = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return 0 if self.damaged else self._archive.readinto1(buffer)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.damaged = True
            return 0


class Source:
    """Read it once, by `lines` or by `chunks`. It never seeks, so a pipe will do."""

    def __init__(self, path: Path, file: io.BufferedReader, encoding: str | None) -> None:
        self._unzipped = _Unzipped(file) if file.peek(2).startswith(b"\x1f\x8b") else None
        stream = io.BufferedReader(self._unzipped) if self._unzipped else file
        start = stream.peek(16)
        for mark, name in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise TableError(f"{path} is {name}. Save it as CSV or JSON Lines.")
        self._encoding = marked_encoding(start) or encoding or "utf-8"
        try:
            self._text = io.TextIOWrapper(stream, self._encoding, _MARK_UNDECODED, newline="")
            self.head = self._text.read(_CHUNK_CHARS).lstrip("\ufeff")
        except LookupError:
            raise TableError(f"{path}: {encoding!r} is not an encoding. Examples: cp1252, shift_jis.") from None
        except UnicodeError:
            raise TableError(f"{path} is not {self._encoding} text. Give another --encoding, or none.") from None
        if len(self.head) < _CHUNK_CHARS - 1 and (fenced := _FENCED.fullmatch(self.head)):
            self.head = fenced[1]
        self.lines_read = 0

    @property
    def damaged(self) -> bool:
        return bool(self._unzipped and self._unzipped.damaged)

    def lines(self) -> Iterator[str]:
        """Each keeps its line end."""
        for line in itertools.chain(io.StringIO(self.head + self._text.readline(), newline=""), self._text):
            if not line.endswith(("\n", "\r")):
                if self.damaged:
                    return
                # Ctrl-Z is the end mark that `copy` leaves on Windows.
                line = line.removesuffix("\x1a")
            self.lines_read += 1
            yield line

    def chunks(self) -> Iterator[str]:
        yield self.head
        while chunk := self._text.read(_CHUNK_CHARS):
            yield chunk

    def encoding_problem(self, text: str) -> str | None:
        if text.isascii() or not SURROGATE.search(text):
            return None
        return (
            f"this is not {self._encoding.upper()} text: save the file as UTF-8,"
            " or name its code page with --encoding (such as --encoding cp1252)"
        )
