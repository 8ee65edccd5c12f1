"""The registry's file, for the commands that need no running server."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from lmedge.failure import CommandError
from lmedge_proxy.registry.store import RegistryError, TraceStore


@contextlib.contextmanager
def open_registry(data_dir: Path, *, read_only: bool = True) -> Iterator[TraceStore]:
    try:
        with contextlib.closing(TraceStore(data_dir, read_only=read_only)) as store:
            yield store
    except RegistryError as error:
        raise CommandError(str(error)) from None
