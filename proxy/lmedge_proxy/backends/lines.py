"""Cuts a streamed reply into lines, within limits that keep a broken node from exhausting memory or the stack."""

from typing import Annotated

import msgspec
from msgspec import Meta

from lmedge_proxy.backends.faults import NodeFault

MAX_LINE_BYTES = 8 * 2**20
# These limits are several times the longest real answer. An answer that is not streamed is held in memory.
MAX_LINES, MAX_ANSWER_BYTES = 500_000, 128 * 2**20
# Deeper nesting is refused, since writing such a value out again could exhaust the stack.
_MAX_DEPTH = 200
SHALLOW_BYTES = 2 * _MAX_DEPTH

# A node's counts and times are bounded, since the predictors learn from them and the registry stores them.
Count = Annotated[int, Meta(ge=0, lt=2**31)]
Duration = Annotated[float, Meta(ge=0, le=1e18)]


class Lines:
    def __init__(self, node: str) -> None:
        self._node = node
        self._partial = bytearray()
        self._lines = self._bytes = 0

    def split(self, data: bytes) -> list[bytes]:
        """The lines that these bytes complete."""
        lines = data.split(b"\n")
        rest = lines.pop()
        self._lines += len(lines)
        self._bytes += len(data)
        if self._lines > MAX_LINES or self._bytes > MAX_ANSWER_BYTES:
            raise NodeFault(self._node, "sent an answer that does not end")
        if self._partial and lines:
            lines[0] = bytes(self._partial) + lines[0]
            self._partial.clear()
        self._partial += rest
        return lines

    def check_rest(self) -> None:
        """Is called once the whole lines have been read, so that their events come before the fault."""
        if len(self._partial) > MAX_LINE_BYTES:
            raise NodeFault(self._node, f"sent a line of over {MAX_LINE_BYTES // 2**20} MiB")


def check_depth(raw: bytes, decoded: object) -> None:
    """Raises ValueError if it is nested too deeply. Nothing of up to SHALLOW_BYTES can be."""
    if raw.count(b"[") + raw.count(b"{") <= _MAX_DEPTH:
        return
    level = [msgspec.to_builtins(decoded)]
    for _ in range(_MAX_DEPTH):
        holders = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        if not (level := [item for holder in holders for item in holder]):
            return
    raise ValueError("nested too deeply")
