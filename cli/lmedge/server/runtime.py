"""Keeps the interpreter and the libraries from spending time and memory on what a server does not use."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Python's own 700 has the collector walk the requests under way again and again, to find almost nothing.
_OBJECTS_PER_COLLECTION = 10_000


def economize() -> None:
    """To be called before NumPy is imported, whose BLAS starts a thread for each core. Our arrays are small."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


@contextmanager
def hidden(module: str) -> Iterator[None]:
    """Inside the block it seems not to be installed."""
    loaded = sys.modules.get(module)
    sys.modules[module] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[module]
        if loaded:
            sys.modules[module] = loaded


def allow_many_connections() -> None:
    """Each waiting request is an open file, and the usual soft limit is 1,024, or 256 on macOS."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS reports no hard limit, but refuses more than its own maximum.
    for wanted in (65_536, 10_240):
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
