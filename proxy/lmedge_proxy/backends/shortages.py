"""Tells a shortage on LMEdge's own machine from a failure of the server that it was trying to reach."""

import errno
import re
import socket

_LACKING = {
    errno.EMFILE: "file descriptors",
    errno.ENFILE: "file descriptors",
    errno.ENOMEM: "memory",
    errno.ENOBUFS: "network buffers",
    errno.EADDRNOTAVAIL: "local addresses or ports",
    errno.EADDRINUSE: "local addresses or ports",
    errno.EAGAIN: "local addresses or ports",
}
_ERRNO = re.compile(r"\[Errno (\d+)\]")
_MOST_CAUSES = 16


def shortage(error: BaseException) -> str | None:
    """What is wrong on this machine, to follow "LMEdge". None if the error shows nothing of the kind."""
    lacking = _lacking(error)
    return lacking and f"has run out of {lacking}"


def _lacking(error: BaseException) -> str | None:
    for _ in range(_MOST_CAUSES):
        if (cause := error.__cause__ or error.__context__) is None or getattr(error, "errno", None) in _LACKING:
            break
        error = cause
    if isinstance(error, BaseExceptionGroup):
        return _common([_lacking(each) for each in error.exceptions])
    if isinstance(error, MemoryError):
        return "memory"
    if isinstance(error, RuntimeError):
        return "threads" if "start new thread" in str(error) else None
    if isinstance(error, socket.gaierror):
        # A resolver that cannot open its files or a socket reports that the name does not exist.
        return "memory" if error.errno == socket.EAI_MEMORY else _lacking_now()
    if not isinstance(error, OSError):
        return None
    # A name with several addresses fails with one text for all of them.
    numbers = [error.errno] if error.errno else [int(number) for number in _ERRNO.findall(str(error))]
    return _common([_LACKING.get(number) for number in numbers])


def _common(by_address: list[str | None]) -> str | None:
    """A machine without IPv6 lacks an address for `::1`, which must not excuse a refusal at `127.0.0.1`."""
    return by_address[0] if by_address and all(by_address) else None


def _lacking_now() -> str | None:
    try:
        # Two sockets are opened, since a resolver needs more than one at a time.
        with socket.socket(), socket.socket():
            return None
    except OSError as error:
        return _LACKING.get(error.errno or 0)
