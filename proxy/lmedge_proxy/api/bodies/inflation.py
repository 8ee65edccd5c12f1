"""Undoes a body's Content-Encoding, in pieces small enough to count before the next is made."""

import sys
import zlib
from collections.abc import Iterator

from lmedge_proxy.errors import RequestError, shown

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_PIECE_BYTES = 2**18
_MOST_MEMBERS = 2_000


def inflater_for(header: str) -> "Inflater | None":
    match [name for part in header.lower().split(",") if (name := part.strip()) not in ("", "identity")]:
        case []:
            return None
        case ["gzip" | "x-gzip" | "deflate" | "zstd" as name]:
            return Inflater(name)
    advice = "send the body as it is, or with gzip, deflate or zstd"
    raise RequestError(415, "unsupported_encoding", f"Content-Encoding {shown(header)} is not supported: {advice}.")


class Inflater:
    """A body may be several members (zstd calls them frames), one after another."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._stream: zlib._Decompress | zstd.ZstdDecompressor | None = None
        self._members = 0

    def feed(self, data: bytes) -> Iterator[bytes]:
        piece = b""
        # A full piece may have left output behind, even with all the input taken.
        while data or (len(piece) == _PIECE_BYTES and self._stream and not self._stream.eof):
            if self._stream is None or self._stream.eof:
                self._stream = self._next_member(data[0])
            try:
                piece = self._stream.decompress(data, _PIECE_BYTES)
            except (zlib.error, zstd.ZstdError):
                raise self._damaged("is not") from None
            # zlib hands back the input that it has not got to, and zstd keeps it.
            data = self._stream.unused_data if self._stream.eof else getattr(self._stream, "unconsumed_tail", b"")
            yield piece

    def close(self) -> None:
        if self._stream is None or not self._stream.eof:
            raise self._damaged("ends before the end of its")

    def _next_member(self, first_byte: int) -> "zlib._Decompress | zstd.ZstdDecompressor":
        self._members += 1
        if self._members > (1 if self._name == "deflate" else _MOST_MEMBERS):
            raise self._damaged("goes on past the end of its")
        if self._name == "zstd":
            # It refuses a window of over 128 MiB, and fills a smaller one only with output, which is counted.
            return zstd.ZstdDecompressor()
        if self._name != "deflate":
            return zlib.decompressobj(16 + zlib.MAX_WBITS)
        # The standard asks for zlib's header, which .NET and PHP leave out.
        return zlib.decompressobj(zlib.MAX_WBITS if first_byte & 0x0F == zlib.DEFLATED else -zlib.MAX_WBITS)

    def _damaged(self, problem: str) -> RequestError:
        return RequestError(
            400, "invalid_encoding", f"The request body {problem} {self._name} data (Content-Encoding)."
        )
