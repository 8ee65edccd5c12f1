"""An image as a client sends it in, base64 that Ollama accepts out."""

import re
import string

from lmedge_proxy.api.bodies.json_text import PIECE_BYTES
from lmedge_proxy.errors import invalid, unsupported

_DATA_URL = re.compile(r"data:(image/[\w.+-]+|application/octet-stream)?(;[\w-]+=[\w.-]+)*;base64,", re.IGNORECASE)
_UNREADABLE = ("image/svg+xml", "image/heic", "image/heif", "image/avif")
_ALPHABET = f"{string.ascii_letters}{string.digits}+/".encode()
_SPACE = string.whitespace.encode()


def read_image(url: str, param: str) -> str:
    if not (header := _DATA_URL.match(url[:200])):
        message = f"{param} must be a base64 data URL (data:image/png;base64,...). LMEdge does not fetch URLs."
        raise unsupported(param, message)
    if (header[1] or "").lower() in _UNREADABLE:
        raise unsupported(param, f"{param} is {header[1]}, which no node can decode. Send PNG, JPEG or WebP.")
    return read_base64(url, param, header.end())


def read_base64(text: str, param: str, offset: int = 0) -> str:
    # Checked in pieces and never decoded, since one call over a whole photograph would hold up every stream.
    pieces, padding = [], 0
    for start in range(offset, len(text), PIECE_BYTES):
        padded = text[start : start + PIECE_BYTES].encode().translate(None, _SPACE)
        piece = padded.rstrip(b"=")
        if piece.translate(None, _ALPHABET) or (padding and piece):
            break
        padding += len(padded) - len(piece)
        pieces.append(piece.decode())
    else:
        size = sum(map(len, pieces))
        if size and size % 4 != 1:
            return "".join([*pieces, "=" * (-size % 4)])
    raise invalid(param, "does not hold an image in valid base64")
