"""Binds the server's port."""

import errno
import os
import socket

from lmedge.failure import CommandError


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        code = getattr(error, "errno", None) or 0
        advice = "Stop what is using it, or choose another --port." if code == errno.EADDRINUSE else "Check --host."
        reason = os.strerror(code) if code > 0 else error
        raise CommandError(f"Cannot listen on {host}:{port}: {reason}. {advice}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
