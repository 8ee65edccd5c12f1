"""Which conversation each runner has in its prompt cache, and which tag each one last spoke to."""

from collections import OrderedDict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

from lmedge_predictors.features.prefixes import Prefix
from lmedge_router.ticket import Placement

_REMEMBERED = 8_192

Where = tuple[str, str]  # a node's name and a tag's key


@dataclass(slots=True)
class Cached:
    hashes: frozenset[str]
    prefill_s: float  # to build it again
    used_at: float
    ticket_id: str
    interactive: bool


class Conversations:
    """Each slot of a runner keeps the last prompt that it worked on, and a load empties them all."""

    def __init__(self) -> None:
        self.caches: dict[Where, tuple[Cached, ...]] = {}
        # For each prefix, where it is cached, and how many more requests there it would outlast.
        self.holders: dict[str, dict[Where, int]] = {}
        self._tags: OrderedDict[str, str] = OrderedDict()

    def note_start(self, placement: Placement, slots: int, prefill_s: float) -> None:
        where, hashes = (placement.node, placement.tag), frozenset(prefix.hash for prefix in placement.prefixes)
        before = self.caches.get(where, ())
        # A request that only loads a model has no prompt to put in a slot.
        if before and not (hashes or placement.cold):
            return
        self._release(where)
        new = Cached(hashes, prefill_s, placement.at, placement.ticket_id, placement.priority == "interactive")
        held = self.caches[where] = (new,) if placement.cold else (*before, new)[-slots:]
        for outlasts, cached in enumerate(held, slots - len(held)):
            for prefix in cached.hashes:
                self.holders.setdefault(prefix, {})[where] = outlasts
        if placement.prefixes:
            self._remember(placement.prefixes[-1].hash, placement.tag)

    def note_end(self, placement: Placement, now: float) -> None:
        where = (placement.node, placement.tag)
        for cached in self.caches[where]:
            if cached.ticket_id == placement.ticket_id:
                cached.used_at = now

    def keep_only(self, nodes: Container[str]) -> None:
        for where in [where for where in self.caches if where[0] not in nodes]:
            self._release(where)
            del self.caches[where]

    def _release(self, where: Where) -> None:
        for prefix in {prefix for cached in self.caches.get(where, ()) for prefix in cached.hashes}:
            del self.holders[prefix][where]
            if not self.holders[prefix]:
                del self.holders[prefix]

    def note_call(self, call_id: str, tag: str) -> None:
        self._remember(f"call {call_id}", tag)

    def tag_that_called(self, call_ids: Iterable[str], prefixes: Sequence[Prefix]) -> str | None:
        """Some clients rewrite a call's id, and others the messages before it, so either will do."""
        keys = [*(f"call {call_id}" for call_id in call_ids), *(prefix.hash for prefix in prefixes[-2:-1])]
        return next((self._tags[key] for key in keys if key in self._tags), None)

    def note_context(self, tokens: tuple[int, ...], tag: str) -> None:
        self.note_context_hash(hash(tokens), tag)

    def note_context_hash(self, tokens_hash: int, tag: str) -> None:
        """Python hashes whole numbers alike in every process."""
        self._remember(f"context {tokens_hash}", tag)

    def tag_of_context(self, tokens: tuple[int, ...]) -> str | None:
        return self._tags.get(f"context {hash(tokens)}")

    def _remember(self, key: str, tag: str) -> None:
        self._tags[key] = tag
        self._tags.move_to_end(key)
        if len(self._tags) > _REMEMBERED:
            self._tags.popitem(last=False)
