"""What the supervisor and a worker tell each other, over a pair of sockets that no one else holds.

A worker is sent a Post and then Orders. It sends Ready, a CommandError if it cannot start, and its SettingsSource
after each reload. Each takes the end of the connection for the other's death.
"""

from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from lmedge.server.settings_source import SettingsSource


class Post(NamedTuple):
    number: int  # from 0. A worker that replaces another has its number.
    listener_fd: int
    metrics_dir: Path
    source: SettingsSource


class Order(Enum):
    ANNOUNCE = auto()
    RELOAD = auto()
    STOP = auto()
    HURRY = auto()


class Ready:
    pass
