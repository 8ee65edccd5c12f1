"""Where a server's settings come from, and whether what is there now can be trusted to be whole."""

import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import yaml

from lmedge_config.loading import DEFAULT_FILE, settings_file
from lmedge_config.schema import Settings, SettingsError
from lmedge_config.textfile import read_text
from lmedge_config.yaml_file import UnsetVariable


class Version(NamedTuple):
    """The text as well as the time, which is coarse on some file systems and fixed on others."""

    text: str = ""
    inode: int = 0
    modified_ns: int = 0
    problem: str | None = None


class SettingsSource:
    """Every call blocks. `load` puts the flags and variables over the file."""

    def __init__(self, config: Path | None, load: Callable[[], Settings]) -> None:
        self.path = settings_file(config) or DEFAULT_FILE
        self._load = load
        # Before loading, so that a change in between is seen as one.
        self.first_version = self.version()
        self.first = load()
        self._had_settings = _root(self.first_version.text) is not None

    def version(self) -> Version:
        """By path, so that a rename or a swapped link is a change like any other."""
        try:
            found = self.path.stat()
            if not stat.S_ISREG(found.st_mode):
                return Version(problem="is not a regular file, so it cannot be read again")
            return Version(read_text(self.path), found.st_ino, found.st_mtime_ns)
        except FileNotFoundError:
            return Version()
        except OSError as error:
            return Version(problem=f"cannot be read: {error.strerror}")
        except ValueError as error:
            return Version(problem=str(error))

    def reload(self, version: Version, must_keep_keys: bool) -> Settings | None:
        """None if the file is no longer at that version."""
        if version.problem:
            raise SettingsError(f"{self.path}: {version.problem}")
        root = _root(version.text)
        if root is None and self._had_settings:
            raise SettingsError(f"{self.path} is missing or empty. For the default settings, write {{}} in it")
        try:
            settings = self._load()
        except UnsetVariable as error:
            raise SettingsError(
                f"{error}. A running server cannot see a variable that was set after it started: restart it, "
                "or put the value in the file. A key can also be made with `lmedge keys add`"
            ) from None
        if self.version() != version:
            return None
        # A file that was cut short is often valid, and would let everyone in.
        if must_keep_keys and not settings.keys and not _lists_no_keys(root):
            raise SettingsError(f"{self.path} has lost its keys. To serve without any, write `keys: []` in it")
        self._had_settings = root is not None
        return settings


def _root(text: str) -> object:
    """None if the text holds nothing. The loader is what reports a mistake."""
    try:
        root = yaml.compose(text.replace("\xa0", " "), yaml.SafeLoader)
    except (yaml.YAMLError, ValueError, RecursionError):
        return text
    return None if root is None or root.tag == "tag:yaml.org,2002:null" else root


def _lists_no_keys(root: object) -> bool:
    entries = root.value if isinstance(root, yaml.MappingNode) else ()
    return any(name.value == "keys" and value.value == [] for name, value in entries)
