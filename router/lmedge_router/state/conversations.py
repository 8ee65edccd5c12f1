"""Which conversation each runner has in its prompt cache, and which tag each one last spoke to."""

from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from lmedge_predictors.features.prefixes import Prefix
from lmedge_router.ticket import Placement

# How many conversations, users or tickets a record of the past holds, which bounds its memory.
REMEMBERED = 8_192

Where = tuple[str, str]  # a node's name and a tag's key


@dataclass(slots=True)
class Cached:
    hashes: frozenset[str]
    prefill_s: float  # the time that it would take to read the prompt again
    used_at: float
    number: int  # in the order of its runner's requests
    interactive: bool


@dataclass(slots=True)
class Cache:
    """One runner's prompts by their tickets, oldest first."""

    slots: int
    prompts: OrderedDict[str, Cached] = field(default_factory=OrderedDict)
    count: int = 0

    @property
    def oldest(self) -> Cached:
        return next(iter(self.prompts.values()))


class Conversations:
    """Each slot of a runner keeps the last prompt that it worked on, and a load empties them all."""

    def __init__(self) -> None:
        self.caches: dict[Where, Cache] = {}
        self._holders: dict[str, dict[Where, int]] = {}  # for each prefix, the number of its latest prompt there
        self._tags: OrderedDict[str, str] = OrderedDict()

    def holders(self, prefix_hash: str) -> Iterator[tuple[Where, int]]:
        """Where it is cached, and how many more requests there it would outlast."""
        if holders := self._holders.get(prefix_hash):
            for where, number in holders.items():
                cache = self.caches[where]
                yield where, cache.slots - 1 - (cache.count - number)

    def note_start(self, placement: Placement, slots: int, prefill_s: float) -> None:
        where, hashes = (placement.node, placement.tag), frozenset(prefix.hash for prefix in placement.prefixes)
        if (cache := self.caches.get(where)) is None:
            cache = self.caches[where] = Cache(slots)
        elif not (hashes or placement.cold):
            # A request that only loads a model has no prompt to put in a slot.
            return
        if placement.ticket_id in cache.prompts:
            self._forget(where, placement.ticket_id)
        self._keep(where, 0 if placement.cold else slots - 1)
        cache.slots, cache.count = slots, cache.count + 1
        interactive = placement.priority == "interactive"
        cache.prompts[placement.ticket_id] = Cached(hashes, prefill_s, placement.at, cache.count, interactive)
        for prefix in hashes:
            self._holders.setdefault(prefix, {})[where] = cache.count
        if placement.prefixes:
            self._remember(placement.prefixes[-1].hash, placement.tag)

    def note_end(self, placement: Placement, now: float) -> None:
        if cached := self.caches[placement.node, placement.tag].prompts.get(placement.ticket_id):
            cached.used_at = now

    def keep_only(self, nodes: Container[str]) -> None:
        for where in [where for where in self.caches if where[0] not in nodes]:
            self._keep(where, 0)
            del self.caches[where]

    def _keep(self, where: Where, latest: int) -> None:
        prompts = self.caches[where].prompts
        while len(prompts) > latest:
            self._forget(where, next(iter(prompts)))

    def _forget(self, where: Where, ticket_id: str) -> None:
        cached = self.caches[where].prompts.pop(ticket_id)
        for prefix in cached.hashes:
            if (holders := self._holders.get(prefix)) and holders.get(where) == cached.number:
                del holders[where]
                if not holders:
                    del self._holders[prefix]

    def note_call(self, call_id: str, tag: str) -> None:
        self._remember(f"call {call_id}", tag)

    def tag_that_called(self, call_ids: Iterable[str], prefixes: Sequence[Prefix]) -> str | None:
        """A call is found by its id or by the messages before it, since some clients rewrite one or the other."""
        keys = [*(f"call {call_id}" for call_id in call_ids), *(prefix.hash for prefix in prefixes[-2:-1])]
        return next((self._tags[key] for key in keys if key in self._tags), None)

    def note_context(self, tokens_hash: int, tag: str) -> None:
        """The hash can come from another replica, since Python hashes whole numbers alike in every process."""
        self._remember(f"context {tokens_hash}", tag)

    def tag_of_context(self, tokens: tuple[int, ...]) -> str | None:
        return self._tags.get(f"context {hash(tokens)}")

    def _remember(self, key: str, tag: str) -> None:
        self._tags[key] = tag
        self._tags.move_to_end(key)
        if len(self._tags) > REMEMBERED:
            self._tags.popitem(last=False)
