"""Keeps the interpreter and the libraries from spending time and memory on what a server does not use."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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
