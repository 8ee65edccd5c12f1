"""The keys that `lmedge keys add` makes. Only their hashes are kept, in a file in the data folder."""

import hashlib
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from lmedge_config.record_files import Record, RecordError, RecordFile, time_after
from lmedge_config.schema import Count, Deadline, Key, Positive, Priority, Settings, SettingsError, Share
from lmedge_config.values import nearest

FILE_NAME = "keys.json"
_NAME = re.compile(r"\w(?:[\w .@+'-]{0,62}[\w.])?")
_SECRET_BYTES = 24

_Pattern = Annotated[str, Meta(min_length=1, max_length=200)]


class KeyRefused(Exception):
    def __init__(self, code: Literal["invalid_value", "key_exists", "key_not_found", "key_needed"], message: str):
        super().__init__(message)
        self.code = code


class KeyWanted(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    admin: bool = False
    requests_per_minute: Annotated[float, Meta(gt=0, le=1e12)] | None = None
    concurrency: Annotated[int, Meta(ge=1, le=10**12)] | None = None
    models: Annotated[tuple[_Pattern, ...], Meta(min_length=1, max_length=50)] = ("*",)
    theta: Share | None = None
    priority: Priority | None = None
    deadline_s: Deadline | None = None


# What a key may do, which each of its forms here has under the same names.
_TERMS = KeyWanted.__struct_fields__[1:]


class KeyRecord(Record, frozen=True, kw_only=True):
    # A key is 192 random bits, which cannot be guessed, so its hash needs neither a salt nor to be slow.
    sha256: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")] | None  # None once it is revoked
    admin: bool = False
    requests_per_minute: Positive | None = None
    concurrency: Count | None = None
    models: tuple[str, ...] = ("*",)
    theta: Share | None = None
    priority: Priority | None = None
    deadline_s: Deadline | None = None


class IssuedKey(Key, frozen=True):
    """An issued key as it stands among those of the settings. Its `key` is the hash."""

    created: float = 0.0


class KeyShown(Struct, omit_defaults=True):
    name: str
    admin: bool
    source: Literal["settings", "issued"]
    created: float | None
    requests_per_minute: float | None
    concurrency: int | None
    models: tuple[str, ...]
    theta: float | None
    priority: Priority | None
    deadline_s: float | None
    key: str | None = None  # only in the reply that issues it


def key_file(data_dir: str | Path) -> RecordFile[KeyRecord]:
    return RecordFile(Path(data_dir) / FILE_NAME, KeyRecord)


def digest_of(key: Key) -> bytes:
    if isinstance(key, IssuedKey):
        return bytes.fromhex(key.key)
    return hashlib.sha256(key.key.encode(errors="surrogatepass")).digest()


def listed_keys(settings: Settings) -> tuple[Key, ...]:
    """Those that the settings file lists."""
    return tuple(key for key in settings.keys if not isinstance(key, IssuedKey))


def with_issued(settings: Settings, records: Mapping[str, KeyRecord]) -> Settings:
    """A key in the settings file hides an issued one of the same name."""
    listed = listed_keys(settings)
    issued = (
        _as_key(name, record)
        for name, record in sorted(records.items())
        if record.sha256 and all(key.name != name for key in listed)
    )
    return replace(settings, keys=(*listed, *issued))


def stored_keys(data_dir: str | Path) -> dict[str, KeyRecord]:
    try:
        return key_file(data_dir).read()
    except RecordError as error:
        raise SettingsError(str(error)) from None


def with_stored_keys(settings: Settings) -> Settings:
    return with_issued(settings, stored_keys(settings.data_dir))


def describe(key: Key) -> KeyShown:
    created = key.created if isinstance(key, IssuedKey) else None
    return KeyShown(key.name, source="settings" if created is None else "issued", created=created, **_terms(key))


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        message = "A key's name has 1 to 64 letters and digits, with spaces and . @ + ' - allowed between them."
        raise KeyRefused("invalid_value", message)


def issue(wanted: KeyWanted, keys: Sequence[Key], earlier: KeyRecord | None, now: float) -> tuple[KeyShown, KeyRecord]:
    """`keys` are all that are in force, and `earlier` is the record that the name has had."""
    check_name(wanted.name)
    if any(key.name == wanted.name for key in keys):
        raise KeyRefused("key_exists", f"There is a key named {wanted.name!r}. Revoke it, or choose another name.")
    if not (keys or wanted.admin):
        raise KeyRefused("key_needed", "The first key must be an admin key, or no one could manage this server.")
    secret = f"lmedge-{secrets.token_hex(_SECRET_BYTES)}"
    digest = hashlib.sha256(secret.encode()).hexdigest()
    record = KeyRecord(changed=time_after(earlier, now), sha256=digest, **_terms(wanted))
    return replace(describe(_as_key(wanted.name, record)), key=secret), record


def revoke(name: str, keys: Sequence[Key], earlier: KeyRecord | None, now: float) -> KeyRecord:
    others = [key for key in keys if key.name != name]
    if not (earlier and earlier.sha256):
        if len(others) < len(keys):
            raise KeyRefused("invalid_value", f"The key {name!r} is in the settings file. Take it out there.")
        hint = f" Did you mean {close!r}?" if (close := nearest(name, [key.name for key in keys])) else ""
        raise KeyRefused("key_not_found", f"There is no key named {name[:100]!r}.{hint}")
    is_in_force = any(key.name == name and isinstance(key, IssuedKey) for key in keys)
    if is_in_force and earlier.admin and others and not any(key.admin for key in others):
        message = f"{name!r} is the last admin key. Add another first, or revoke the other keys."
        raise KeyRefused("key_needed", message)
    return KeyRecord(changed=time_after(earlier, now), sha256=None)


def _as_key(name: str, record: KeyRecord) -> IssuedKey:
    return IssuedKey(name, record.sha256 or "", created=round(record.changed, 3), **_terms(record))


def _terms(key: Key | KeyWanted | KeyRecord) -> dict[str, Any]:
    return {name: getattr(key, name) for name in _TERMS}
