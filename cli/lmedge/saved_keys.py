"""The admin key that the commands keep for themselves, so that a server's first key does not shut them out."""

import time
from pathlib import Path
from urllib.parse import urlsplit

import platformdirs

from lmedge_config.addresses import is_loopback
from lmedge_config.record_files import Record, RecordError, RecordFile, time_after

KEY_NAME = "lmedge-commands"
# A server slows down an address that sends many wrong keys.
_MOST_TRIED = 3


class _Saved(Record, frozen=True, kw_only=True):
    key: str
    is_local: bool  # its server runs on this machine, and may be given another port


def path() -> Path:
    return platformdirs.user_config_path("lmedge", appauthor=False) / "command_keys.json"


def is_on_this_machine(url: str) -> bool:
    return is_loopback(urlsplit(url).hostname or "")


def save(url: str, is_local: bool, key: str) -> None:
    """Raises RecordError."""
    file = RecordFile(path(), _Saved)
    file.merge({url: _Saved(changed=time_after(file.read().get(url), time.time()), key=key, is_local=is_local)})


def saved_for(url: str, is_local: bool) -> list[str]:
    """The likeliest first. A key goes only to the URL that issued it, or from one server of this machine to another."""
    try:
        saved = RecordFile(path(), _Saved).read()
    except RecordError:
        return []
    likeliest = sorted(saved, key=lambda each: (each == url, saved[each].changed), reverse=True)
    return [saved[each].key for each in likeliest if each == url or (is_local and saved[each].is_local)][:_MOST_TRIED]
