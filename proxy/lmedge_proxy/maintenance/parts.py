"""The running parts that maintain a cluster."""

from collections.abc import Iterator
from typing import NamedTuple

from lmedge_proxy.maintenance.drains import Drains
from lmedge_proxy.maintenance.keyring import Keyring
from lmedge_proxy.maintenance.warming import Warmer


class Maintenance(NamedTuple):
    drains: Drains
    keyring: Keyring
    warmer: Warmer

    @property
    def faults(self) -> Iterator[str | None]:
        yield from (self.drains.shared.fault, self.keyring.shared.fault, *self.keyring.faults, *self.warmer.faults)
