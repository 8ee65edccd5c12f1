"""Which conversation each runner has in its prompt cache, and which tag each one last spoke to."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lmedge_predictors.features.prefixes import Prefix
from lmedge_router.ticket import Placement

_REMEMBERED = 8_192

Where = tuple[str, str]  # a node's name and a tag's key


class Cached(NamedTuple):
    hashes: frozenset[str]
    prefill_s: float  # to build it again
    used_at: float
    ticket_id: str
    interactive: bool


class Conversations:
    """Each slot of a runner keeps the last prompt that it worked on, and a load empties them all.

    `caches` is replaced and never changed, so that a plan in another thread can go on reading it.
    """

    def __init__(self) -> None:
        self.caches: dict[Where, tuple[Cached, ...]] = {}
        self._tags: OrderedDict[str, str] = OrderedDict()

    def note_start(self, placement: Placement, slots: int, prefill_s: float) -> None:
        where, hashes = (placement.node, placement.tag), frozenset(prefix.hash for prefix in placement.prefixes)
        before = () if placement.cold else self.caches.get(where, ())
        new = Cached(hashes, prefill_s, placement.at, placement.ticket_id, placement.priority == "interactive")
        self.caches = self.caches | {where: (*before, new)[-slots:]}
        if placement.prefixes:
            self._remember(placement.prefixes[-1].hash, placement.tag)

    def note_end(self, placement: Placement, now: float) -> None:
        where = (placement.node, placement.tag)
        held = self.caches.get(where, ())
        self.caches = self.caches | {
            where: tuple(c._replace(used_at=now) if c.ticket_id == placement.ticket_id else c for c in held)
        }

    def note_call(self, call_id: str, tag: str) -> None:
        self._remember(f"call {call_id}", tag)

    def tag_that_called(self, call_ids: Iterable[str], prefixes: Sequence[Prefix]) -> str | None:
        """Some clients rewrite a call's id, and others the messages before it, so either will do."""
        keys = [*(f"call {call_id}" for call_id in call_ids), *(prefix.hash for prefix in prefixes[-2:-1])]
        return next((self._tags[key] for key in keys if key in self._tags), None)

    def _remember(self, key: str, tag: str) -> None:
        self._tags[key] = tag
        self._tags.move_to_end(key)
        if len(self._tags) > _REMEMBERED:
            self._tags.popitem(last=False)
