"""Which conversation each runner has in its prompt cache, and which tag each one last spoke to."""

from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from lmedge_predictors.features.prefixes import Prefix
from lmedge_predictors.observation import Timings
from lmedge_router.ticket import Placement

# How many conversations, users or tickets a record of the past holds, which bounds its memory.
REMEMBERED = 8_192

# How many prompts a runner is trusted to keep, at most, beyond those in its slots. It bounds memory too.
MOST_SPARE = 16

Where = tuple[str, str]  # a node's name and a tag's key


class _Comeback(NamedTuple):
    """A conversation that has returned to a runner after other prompts took its slot."""

    spare: int  # how many prompts beyond its slots the runner must keep, to have it still
    most_read: float  # it was kept if less than this share of the prompt is read
    whole_s: float  # the time to read all of the prompt


@dataclass(slots=True)
class Cached:
    hashes: frozenset[str]
    prompt_tokens: float
    prefill_s: float  # the time that it would take to read the prompt again
    used_at: float
    number: int  # in the order of its runner's requests
    interactive: bool
    comeback: _Comeback | None


@dataclass(slots=True)
class Cache:
    """One runner's prompts by their tickets, oldest first."""

    slots: int
    prompts: OrderedDict[str, Cached] = field(default_factory=OrderedDict)
    count: int = 0
    spare: int = 0  # how many prompts it is thought to keep beyond those in its slots

    @property
    def oldest_in_slots(self) -> Cached:
        return list(self.prompts.values())[-self.slots :][0]


class Conversations:
    """Each slot of a runner keeps the last prompt that it worked on, and a load empties them all.

    llama.cpp also moves earlier prompts to a cache in RAM, whose size no server tells. So conversations that come
    back show how many a runner keeps.
    """

    def __init__(self) -> None:
        self.caches: dict[Where, Cache] = {}
        self._holders: dict[str, dict[Where, int]] = {}  # for each prefix, the number of its latest prompt there
        self._tags: OrderedDict[str, str] = OrderedDict()

    def holders(self, prefix_hash: str) -> Iterator[tuple[Where, int]]:
        """Where it is cached, and how many more requests there it would outlast. Below 0, it is thought gone."""
        if holders := self._holders.get(prefix_hash):
            for where, number in holders.items():
                cache = self.caches[where]
                yield where, cache.slots + cache.spare - 1 - (cache.count - number)

    def note_start(self, placement: Placement, slots: int, prefill_tokens_s: float) -> None:
        where, hashes = (placement.node, placement.tag), frozenset(prefix.hash for prefix in placement.prefixes)
        if (cache := self.caches.get(where)) is None:
            cache = self.caches[where] = Cache(slots)
        elif not (hashes or placement.cold):
            # A request that only loads a model has no prompt to put in a slot.
            return
        if placement.ticket_id in cache.prompts:
            self._forget(where, placement.ticket_id)
        self._keep(where, 0 if placement.cold else slots + MOST_SPARE)
        cache.slots = slots
        comeback = self._comeback(where, placement, prefill_tokens_s)
        cache.count += 1
        prefill_s = (placement.prompt_tokens + placement.chosen.predictions.response_tokens) / prefill_tokens_s
        interactive = placement.priority == "interactive"
        cache.prompts[placement.ticket_id] = Cached(
            hashes, placement.prompt_tokens, prefill_s, placement.at, cache.count, interactive, comeback
        )
        for prefix in hashes:
            self._holders.setdefault(prefix, {})[where] = cache.count
        if placement.prefixes:
            self._remember(placement.prefixes[-1].hash, placement.tag)

    def _comeback(self, where: Where, placement: Placement, prefill_tokens_s: float) -> _Comeback | None:
        """None unless a kept prompt would halve the reading, since less could not be told from noise."""
        cache, in_slots, kept, spare = self.caches[where], 0.0, 0.0, 0
        for prefix in placement.prefixes:
            if (number := self._holders.get(prefix.hash, {}).get(where)) is None:
                continue
            if (beyond := cache.count - number + 1 - cache.slots) <= 0:
                in_slots = max(in_slots, prefix.share)
                continue
            # Only the earlier prompt counts, since a template may write its answer otherwise than the model did.
            earlier = next(each for each in cache.prompts.values() if each.number == number)
            if (share := min(prefix.share, earlier.prompt_tokens / max(placement.prompt_tokens, 1))) > kept:
                kept, spare = share, beyond
        if 2 * (1 - kept) >= 1 - in_slots:
            return None
        return _Comeback(spare, 1 - (in_slots + kept) / 2, placement.prompt_tokens / prefill_tokens_s)

    def note_prefill(self, placement: Placement, timings: Timings) -> None:
        """A runner is trusted with twice the prompts that it has kept, or half of those that it has failed to keep."""
        cache = self.caches.get((placement.node, placement.tag))
        cached = cache.prompts.get(placement.ticket_id) if cache else None
        if not (cache and cached and (comeback := cached.comeback) and timings.prompt_tokens and timings.prefill_s):
            return
        if timings.cached_tokens is None:
            is_kept = timings.prefill_s < comeback.most_read * comeback.whole_s
        else:
            is_kept = timings.prompt_tokens - timings.cached_tokens < comeback.most_read * timings.prompt_tokens
        if is_kept:
            cache.spare = min(max(cache.spare, 2 * comeback.spare), MOST_SPARE)
        else:
            cache.spare = min(cache.spare, comeback.spare // 2)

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
