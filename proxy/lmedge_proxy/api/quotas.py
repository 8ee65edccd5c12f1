"""Each key's requests under way."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from lmedge_config.schema import Settings
from lmedge_proxy.api.access import Caller


class Quotas:
    def __init__(self) -> None:
        self._under_way: Counter[str | None] = Counter()

    @contextmanager
    def taken(self, caller: Caller, settings: Settings) -> Iterator[None]:
        self._under_way[caller.name] += 1
        try:
            yield
        finally:
            self._under_way[caller.name] -= 1
