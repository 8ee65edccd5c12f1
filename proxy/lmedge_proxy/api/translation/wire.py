"""JSON as a line or an event of a stream."""

import msgspec


def json_line(value: object) -> bytes:
    return encoded(value) + b"\n"


def sse(data: object, event: str = "") -> bytes:
    return b"%bdata: %b\n\n" % (b"event: %b\n" % event.encode() if event else b"", encoded(data))


def encoded(value: object) -> bytes:
    """Clients that split a stream with str.splitlines, as httpx does, would cut a line at these."""
    data = msgspec.json.encode(value)
    if not data.isascii():
        for character in "\x85\u2028\u2029":
            data = data.replace(character.encode(), b"\\u%04x" % ord(character))
    return data
