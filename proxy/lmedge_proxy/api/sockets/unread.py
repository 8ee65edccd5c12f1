"""What a client has not yet read: how much it is, and how to let go of it."""

import asyncio
import contextlib
import socket
import struct
import sys

if sys.platform == "linux":
    import fcntl
    import termios

_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def unread_bytes(transport: asyncio.Transport) -> int:
    """The kernel's share counts too. It can be megabytes, through which a slow reader would seem to stand still."""
    unread = transport.get_write_buffer_size()
    if sys.platform == "linux" and (sock := transport.get_extra_info("socket")):
        with contextlib.suppress(OSError, ValueError):
            unread += int.from_bytes(fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return unread


def hang_up(transport: asyncio.Transport) -> None:
    """Closes at once. Without the reset, the kernel would go on holding what is unread."""
    if unread_bytes(transport) and (sock := transport.get_extra_info("socket")):
        with contextlib.suppress(OSError, ValueError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
    transport.abort()
