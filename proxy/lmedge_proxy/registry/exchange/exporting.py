"""Writes traces as JSON Lines or CSV."""

import codecs
import contextlib
import csv
import gzip
import os
import shutil
import tempfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, cast

import msgspec

from lmedge_proxy.registry.exchange.columns import COLUMNS, DETAIL, FORMAT, flat_values, protected
from lmedge_proxy.registry.store import RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace


def stored_traces(store: TraceStore) -> Generator[Trace, None, None]:
    decoder = msgspec.json.Decoder(Trace)
    for seq, body in store.scan_whole():
        try:
            yield decoder.decode(body)
        except msgspec.DecodeError as error:
            raise RegistryError(f"Trace number {seq} in {store.path} cannot be read: {error}") from None


def write_jsonl(traces: Iterable[Trace], output: IO[bytes]) -> None:
    for trace in traces:
        output.write(msgspec.json.encode({**flat_values(trace), DETAIL: msgspec.Raw(_detail(trace))}) + b"\n")


def write_csv(traces: Iterable[Trace], output: IO[bytes]) -> None:
    # Without the byte-order mark, Excel reads the file in the system's code page.
    writer = csv.writer(codecs.getwriter("utf-8-sig")(output))
    writer.writerow([*COLUMNS, DETAIL])
    for trace in traces:
        writer.writerow([*map(_cell, flat_values(trace).values()), _detail(trace).decode()])


def _detail(trace: Trace) -> bytes:
    return b'{"format":%d,%b' % (FORMAT, msgspec.json.encode(trace)[1:])


def _cell(value: object) -> object:
    if isinstance(value, str):
        return protected(value)
    return int(value) if isinstance(value, bool) else value


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole. It is gzipped if the name ends in .gz."""
    with _whole_or_not_at_all(path) as file:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile(path.name, "wb", 6, file) as archive:
                yield cast(IO[bytes], archive)
        else:
            yield file


@contextlib.contextmanager
def _whole_or_not_at_all(path: Path) -> Iterator[IO[bytes]]:
    if path.exists() and not path.is_file():
        # A pipe or a device cannot be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".lmedge-", suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        if target.exists():
            shutil.copymode(target, draft)
        Path(draft).replace(target)
    finally:
        Path(draft).unlink(missing_ok=True)
