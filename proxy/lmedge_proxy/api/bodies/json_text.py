"""Measures and mends JSON without decoding it.

Both work a piece at a time, so that memory stays flat and a worker thread often lets go of the GIL.
"""

import codecs
import io
import re
from typing import Literal, NamedTuple

import numpy as np

PIECE_BYTES = 2**17
# No float64 has more, and the time to read a whole number grows with the square of its length.
MOST_DIGITS = 310

_IS_MARK = bytes(byte in b'"[]{},:' for byte in range(256))
_DEPTH_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], dtype=np.int8)
_STARTS_VALUE = np.array([byte in b"[{," for byte in range(256)])
_KEY = re.compile(rb'"([\w.-]{1,64})"\s*\Z')

_HIGH, _LOW = rb"[89ab][0-9a-f]{2}", rb"[c-f][0-9a-f]{2}"
_LONE = re.compile(rb"\\ud(?:%b(?!\\ud%b)|(?<!\\ud%b\\ud)%b)" % (_HIGH, _LOW, _HIGH, _LOW), re.IGNORECASE)
_UNFINISHED = re.compile(rb"(\\ud%b)?(\\[^\\]{0,4})?\Z" % _HIGH, re.IGNORECASE)


class Shape(NamedTuple):
    values: int
    excess: Literal["depth", "values", "digits"] | None = None
    field: str | None = None  # the top-level key under which measuring ended


def measure(text: bytes, most_depth: int, most_values: float) -> Shape:
    """Stops at the first excess. What it says of text that is not JSON holds as far as a decoder would get."""
    values = depth = in_string = start = key_end = 0
    while piece := text[start : start + PIECE_BYTES]:
        offset, start = start, start + len(piece)
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"__").replace(b'\\"', b"__")
            start += piece.endswith(b"\\")
        if in_string and b'"' not in piece:
            continue
        places = np.frombuffer(piece.translate(_IS_MARK), dtype=bool).nonzero()[0]
        if not places.size:
            continue
        marks = np.frombuffer(piece, dtype=np.uint8)[places]
        quoted = np.logical_xor.accumulate(marks == ord('"')) ^ bool(in_string)
        marks[quoted] = 0
        depths = depth + _DEPTH_STEPS[marks].cumsum()
        counts = values + _STARTS_VALUE[marks].cumsum()
        over = (depths > most_depth) | (counts > most_values)
        for gap in ((places[1:] - places[:-1] > MOST_DIGITS) & ~quoted[:-1]).nonzero()[0]:
            over[gap] |= len(piece[places[gap] + 1 : places[gap + 1]].strip()) > MOST_DIGITS
        last = int(over.argmax()) if over.any() else len(places) - 1
        keys = ((marks == ord(":")) & (depths == 1))[: last + 1].nonzero()[0]
        key_end = offset + int(places[keys[-1]]) if keys.size else key_end
        values, depth, in_string = int(counts[last]), int(depths[last]), int(quoted[last])
        if over[last]:
            field = _key_before(text, key_end)
            return Shape(
                values, "depth" if depth > most_depth else "values" if values > most_values else "digits", field
            )
    return Shape(values, None, _key_before(text, key_end) if depth else None)


def _key_before(text: bytes, end: int) -> str | None:
    key = _KEY.search(text[max(end - 100, 0) : end])
    return key[1].decode() if key else None


def mended(text: bytes, encoding: str = "utf-8") -> bytes:
    """As UTF-8, with U+FFFD for each lone surrogate, raw or escaped. Raises UnicodeError for any other damage."""
    reading = codecs.getincrementaldecoder(encoding)("surrogatepass")
    pairing = codecs.getincrementaldecoder("utf-16-le")("replace")
    whole, held = io.BytesIO(), b""
    for start in range(0, len(text), PIECE_BYTES):
        final = start + PIECE_BYTES >= len(text)
        units = reading.decode(text[start : start + PIECE_BYTES], final).encode("utf-16-le", "surrogatepass")
        # UTF-8 never holds 0xFF, so it can stand for an escaped backslash, which starts no escape.
        piece = (held + pairing.decode(units, final).encode()).replace(b"\\\\", b"\xff")
        unfinished = None if final else _UNFINISHED.search(piece, max(len(piece) - 12, 0))
        cut = unfinished.start() if unfinished else len(piece)
        held = piece[cut:]
        whole.write(_LONE.sub("\ufffd".encode(), piece[:cut]).replace(b"\xff", b"\\\\"))
    return whole.getvalue()
