"""The two places where `lmedge keys` works: a running server, or a data folder, which a server follows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

import msgspec
from msgspec import Struct

from lmedge.failure import CommandError
from lmedge.running_server import RunningServer
from lmedge_config import issued_keys
from lmedge_config.issued_keys import KeyRefused, KeyShown, KeyWanted
from lmedge_config.record_files import RecordError
from lmedge_config.schema import Settings


class _Listing(Struct):
    data: list[KeyShown]


class Revoked(Struct):
    name: str
    revoked: bool
    keys_left: int


class OnServer:
    def __init__(self, server: RunningServer) -> None:
        self.server = server
        self.place = f"at {server.url}"

    def keys(self) -> list[KeyShown]:
        return self.server.ask("/lmedge/v1/keys", _Listing).data

    def add(self, wanted: KeyWanted) -> KeyShown:
        return self.server.ask("/lmedge/v1/keys", KeyShown, msgspec.to_builtins(wanted))

    def revoke(self, name: str) -> Revoked:
        return self.server.ask(f"/lmedge/v1/keys/{quote(name, safe='')}", Revoked, method="DELETE")


class InFolder:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._file = settings, issued_keys.key_file(settings.data_dir)
        self.server = RunningServer(settings, None, None)  # where the folder's server would be
        self.place = f"in {settings.data_dir}"

    def keys(self) -> list[KeyShown]:
        return [issued_keys.describe(key) for key in issued_keys.with_stored_keys(self._settings).keys]

    def add(self, wanted: KeyWanted) -> KeyShown:
        with _as_command_errors():
            keys = issued_keys.with_issued(self._settings, records := self._file.read()).keys
            shown, record = issued_keys.issue(wanted, keys, records.get(wanted.name), time.time())
            self._file.merge({wanted.name: record})
        return shown

    def revoke(self, name: str) -> Revoked:
        with _as_command_errors():
            keys = issued_keys.with_issued(self._settings, records := self._file.read()).keys
            records = self._file.merge({name: issued_keys.revoke(name, keys, records.get(name), time.time())})
        return Revoked(name, True, len(issued_keys.with_issued(self._settings, records).keys))


KeyStore = OnServer | InFolder


@contextmanager
def _as_command_errors() -> Iterator[None]:
    try:
        yield
    except (KeyRefused, RecordError) as error:
        raise CommandError(str(error)) from None
