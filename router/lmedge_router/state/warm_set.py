"""Decides when to load the tags of `nodes.keep_loaded`. Users come first, so a load waits until the node is idle."""

import math
from dataclasses import dataclass, field

from lmedge_config.model_names import tag_key
from lmedge_predictors.tag import Tag
from lmedge_router.state.node import Node

# A node is asked to keep a tag for an hour, not for ever, so that it lets go once LMEdge or the setting is gone.
KEEP_ALIVE_S = 3_600.0
_RENEW_S = KEEP_ALIVE_S / 3
_IDLE_S = 1.0
# A load may evict a user's model, and then waits longer. The wait grows each time that the user comes back for it.
_FIRST_YIELD_S, _YIELD_GROWTH, _LONGEST_YIELD_S = 10.0, 3, 300.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 30.0, 3_600.0
_CROWDED = "its keep_loaded tags do not all fit in memory at once"


@dataclass
class _LeftOut:
    reason: str
    until: float


@dataclass
class WarmSet:
    """The tags to keep loaded on one node. It is made anew when the node's settings change, or it has been down."""

    node: Node
    _active_at: float
    _resident: frozenset[str] = frozenset()
    _left_out: dict[str, _LeftOut] = field(default_factory=dict)
    _retry_s: dict[str, float] = field(default_factory=dict)
    _renewed_at: dict[str, float] = field(default_factory=dict)  # by weights: or when it was first seen loaded
    _is_crowded: bool = False  # our latest load pushed out another of the kept tags
    _yield_s: float = 0.0
    _evicted_at: float = -math.inf  # when a load of ours last pushed out a user's model

    def plan(self) -> tuple[list[Tag], list[str]]:
        """The tags to keep, and why each of the others is not kept. The first in the settings come first."""
        node, kept, problems = self.node, list[Tag](), []
        for key in dict.fromkeys(map(tag_key, node.settings.keep_loaded)):
            if (tag := node.tags.get(key)) is None:
                reason = f"it does not have that tag. Add it, as with `lmedge pull {key} --node {node.name}`"
            elif (needed_gb := self._needed_gb([*kept, tag])) > (node.settings.memory_gb or math.inf):
                reason = f"{_CROWDED}: they need {needed_gb:.1f} GB, and its memory_gb is {node.settings.memory_gb:g}"
            elif key in self._left_out:
                reason = self._left_out[key].reason
            else:
                kept.append(tag)
                continue
            problems.append(f"Node {node.name} does not keep {key} loaded: {reason}.")
        return kept, problems

    def due(self, is_busy: bool, now: float) -> Tag | None:
        """The tag to load now, or whose keep-alive to renew."""
        node = self.node
        if is_busy or self._resident != node.resident.keys():
            self._active_at, self._resident = now, frozenset(node.resident)
        self._renewed_at = {weights: self._renewed_at.get(weights, now) for weights in node.resident}
        self._left_out = {key: each for key, each in self._left_out.items() if now < each.until}
        kept, idle_s = self.plan()[0], now - max(self._active_at, node.used_at)
        if now > self._evicted_at + 2 * _LONGEST_YIELD_S:
            self._yield_s = _FIRST_YIELD_S
        may_evict = bool(node.resident.keys() - {tag.weights for tag in kept})
        for tag in kept if idle_s >= _IDLE_S else ():
            if (resident := node.resident.get(tag.weights)) is None:
                if idle_s >= self._yield_s or not may_evict:
                    return tag
            elif self._needs_renewing(tag, resident.keep_alive_s, now):
                return tag
        return None

    def note_loaded(self, tag: Tag, resident_before: frozenset[str], now: float) -> Tag | None:
        """If the load has evicted another kept tag, this may return a tag to unload, which makes room for that."""
        if tag.weights not in self.node.resident:
            self.note_failed(tag, "it unloaded the tag again at once", now)
            return None
        self._retry_s.pop(tag.key, None)
        self._renewed_at[tag.weights] = now
        evicted = resident_before - self.node.resident.keys()
        together = [each for each in self.plan()[0] if each.weights in resident_before or each.key == tag.key]
        was_crowded, self._is_crowded = self._is_crowded, any(each.weights in evicted for each in together)
        kept = {each.weights for each in together}
        others = [self.node.tags.get(each.tag) for weights, each in self.node.resident.items() if weights not in kept]
        # Ollama spares a model that has a longer keep-alive than ours, so that one has to be unloaded.
        in_the_way = next(filter(None, others), None) if self._is_crowded else None
        if in_the_way or (evicted and not self._is_crowded):
            self._evicted_at, self._yield_s = now, min(_YIELD_GROWTH * self._yield_s, _LONGEST_YIELD_S)
            self._is_crowded = False
        # One eviction proves nothing, since a tag may have expired or crashed just then.
        elif was_crowded and self._is_crowded:
            self.note_crowded_out(together[-1].key, now)
            return together[-1]
        return in_the_way

    def note_crowded_out(self, key: str, now: float) -> None:
        self._left_out[key], self._is_crowded = _LeftOut(_CROWDED, now + _LONGEST_RETRY_S), False

    def note_failed(self, tag: Tag, reason: str, now: float) -> None:
        retry_s = self._retry_s[tag.key] = min(2 * self._retry_s.get(tag.key, 0) or _FIRST_RETRY_S, _LONGEST_RETRY_S)
        self._left_out[tag.key] = _LeftOut(reason, now + retry_s)

    def _needs_renewing(self, tag: Tag, keep_alive_s: float, now: float) -> bool:
        """A request renews it too. Ours would load it anew if that request had options such as `num_thread`."""
        is_for_ever = keep_alive_s == math.inf or not self.node.traits_of(tag).loads_on_demand
        renewed_at = max(self._renewed_at[tag.weights], self.node.runner_used_at.get(tag.weights, -math.inf))
        return not is_for_ever and now >= renewed_at + _RENEW_S

    def _needed_gb(self, tags: list[Tag]) -> float:
        runners = {tag.weights: self.node.memory_bytes(tag, self.node.default_window(tag)) for tag in tags}
        return sum(runners.values()) / 1e9
