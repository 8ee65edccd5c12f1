"""The admin key that the commands keep for themselves, so that a server's first key does not shut them out."""

import secrets
import time
from pathlib import Path
from urllib.parse import urlsplit

import platformdirs

from lmedge_config.addresses import is_loopback
from lmedge_config.record_files import Record, RecordError, RecordFile

KEY_NAME = "lmedge-commands"
# A server slows down an address that sends many wrong keys.
_MOST_TRIED = 5


class _Saved(Record, frozen=True, kw_only=True):
    url: str
    key: str
    is_local: bool  # its server runs on this machine, and may be given another port


def path() -> Path:
    return platformdirs.user_config_path("lmedge", appauthor=False) / "command_keys.json"


def is_on_this_machine(url: str) -> bool:
    return is_loopback(urlsplit(url).hostname or "")


def save(url: str, is_local: bool, key: str) -> None:
    """Raises RecordError. An earlier key for the URL stays, since it may be from another data folder."""
    RecordFile(path(), _Saved).merge(
        {secrets.token_hex(4): _Saved(changed=time.time(), url=url, key=key, is_local=is_local)}
    )


def saved_for(url: str, is_local: bool) -> list[str]:
    """The likeliest first. A key goes only to the URL that issued it, or from one server of this machine to another."""
    try:
        saved = RecordFile(path(), _Saved).read()
    except RecordError:
        return []
    likeliest = sorted(saved.values(), key=lambda each: (each.url == url, each.changed), reverse=True)
    return [each.key for each in likeliest if each.url == url or (is_local and each.is_local)][:_MOST_TRIED]
