"""Everything that can happen to a node. Polls, attempts, other replicas and the simulator all report in these terms."""

from collections.abc import Mapping, Sequence
from enum import Flag, auto

from msgspec import Struct

from lmedge_predictors.observation import Observation
from lmedge_predictors.tag import Tag
from lmedge_router.state.capacity import USUAL_MODELS
from lmedge_router.state.keep_alive import Range
from lmedge_router.state.node import Listing, Loaded, Node, NodeTraits, Resident
from lmedge_router.state.resources import Resources

# One stream's pace is a rougher measure than a node's own timings, so it counts for less.
_PACE_WEIGHT = 0.25


class Effects(Flag):
    """What the caller of `Cluster.apply` has to do next."""

    NONE = 0  # the node is as it was
    UPDATED = auto()  # the node has changed, and the next plan will see that
    REPLAN = auto()  # plan now, since a waiting ticket may be able to start
    REQUEUE = auto()  # give waiting requests new tickets, since the candidates are different
    POLL = auto()  # ask the node for its listings
    SHARE = auto()  # tell the other replicas


class NodeChange(Struct):
    def apply_to(self, node: Node, now: float) -> Effects:
        """Only `Cluster.apply` calls this."""
        raise NotImplementedError


class TagsListed(NodeChange):
    tags: Sequence[Tag]
    traits: Mapping[str, NodeTraits] = {}  # by key; a tag with no entry has the default ones
    version: str | None = ""  # None if this is no poll's, and so does not show that the node is up
    most_models: int = USUAL_MODELS  # that the server keeps loaded at once
    kind: str = "ollama"

    def apply_to(self, node: Node, now: float) -> Effects:
        if unsized := next((tag for tag in self.tags if min(tag.parameters, tag.file_bytes) <= 0), None):
            raise ValueError(f"{unsized.name} needs parameters and file_bytes above 0")
        was_healthy = node.healthy
        if self.version is not None:
            node.fault, node.kind, node.version = None, self.kind, self.version
            node.capacity.usual_models = self.most_models
        if (listing := Listing({tag.key: tag for tag in self.tags}, dict(self.traits))) != node.listing:
            node.listing = listing
        return Effects.NONE if node.healthy == was_healthy else Effects.REQUEUE | Effects.SHARE


class TagGone(NodeChange):
    tag: Tag

    def apply_to(self, node: Node, now: float) -> Effects:
        tags, traits = node.listing
        # A served model may be listed under another name than the cluster's.
        own = (key for key, tag in tags.items() if tag.weights == self.tag.weights)
        gone = next(own, None) if node.listing.is_of_other_server else self.tag.key
        kept = {key: tag for key, tag in tags.items() if key != gone}
        node.listing = Listing(kept, {key: each for key, each in traits.items() if key in kept})
        return Effects.NONE


class LoadedListed(NodeChange):
    """The models in the node's memory, or None if it did not say. Each poll ends with this, so it also ends pauses."""

    models: Sequence[Loaded] | None
    keep_alives: Mapping[str, Range] = {}

    def apply_to(self, node: Node, now: float) -> Effects:
        before = node.resident, node.slots
        if self.models is not None:
            node.note_listing(self.models, self.keep_alives)
        node.capacity.note_time(now)
        node.count_slots()
        is_news = node.breaker.note_time(now) or (node.resident, node.slots) != before
        return Effects.REPLAN if is_news else Effects.UPDATED


class Down(NodeChange):
    fault: str

    def apply_to(self, node: Node, now: float) -> Effects:
        was_healthy, node.fault = node.healthy, self.fault
        node.forget_server()
        return Effects.REQUEUE | Effects.SHARE if was_healthy else Effects.UPDATED


class Drained(NodeChange):
    drained: bool  # False resumes the node
    tags: frozenset[str] = frozenset()

    def apply_to(self, node: Node, now: float) -> Effects:
        was_drained, node.drained, node.drained_with = node.drained, self.drained, self.tags
        return Effects.NONE if was_drained == self.drained else Effects.REQUEUE | Effects.REPLAN | Effects.POLL


class Unclear(NodeChange):
    """Something happened that proves nothing about the node, but its listings may have changed."""

    def apply_to(self, node: Node, now: float) -> Effects:
        return Effects.POLL


class Loading(NodeChange):
    tag: Tag

    def apply_to(self, node: Node, now: float) -> Effects:
        node.load_events += 1
        node.resident.pop(self.tag.weights, None)
        node.capacity.note_loading(self.tag.weights, node.resident)
        return Effects.UPDATED


class Running(NodeChange):
    """The tag is answering a request, so it is loaded. A busy node can be slow to list it."""

    tag: Tag
    window: int
    pinned: bool = False
    is_default: bool = False  # the node has said that this is the window that it gives when none is named

    def apply_to(self, node: Node, now: float) -> Effects:
        node.used_at = node.runner_used_at[self.tag.weights] = now
        if self.is_default:
            node.note_default_window(self.tag, self.window)
        # A fixed window may have become known only now that the model has loaded.
        is_fixed = not node.traits_of(self.tag).sets_window
        window = node.default_window(node.tags[self.tag.key]) if is_fixed else self.window
        if (resident := node.resident.get(self.tag.weights)) and resident.window == window:
            return Effects.UPDATED if self.is_default else Effects.NONE
        node.load_events += 1
        node.resident[self.tag.weights] = Resident(self.tag.key, window, self.pinned, not (self.pinned or is_fixed))
        return Effects.REPLAN | Effects.POLL | Effects.SHARE


class Unloaded(NodeChange):
    tag: Tag

    def apply_to(self, node: Node, now: float) -> Effects:
        if not node.traits_of(self.tag).loads_on_demand:
            return Effects.NONE
        node.load_events += 1
        node.resident.pop(self.tag.weights, None)
        return Effects.REPLAN | Effects.SHARE  # not POLL, since Ollama replies before it has unloaded the model


class Succeeded(NodeChange):
    key: str
    began: float

    def apply_to(self, node: Node, now: float) -> Effects:
        return Effects.REPLAN | Effects.SHARE if node.breaker.note_success(self.key, self.began) else Effects.NONE


class Failed(NodeChange):
    key: str  # of the circuit breaker that opens: a tag's, or WHOLE_NODE
    problem: str
    began: float
    bad_answer_to: str = ""  # a request's id, if its prompt may be the cause. Then it takes several requests.

    def apply_to(self, node: Node, now: float) -> Effects:
        counts = not self.bad_answer_to or node.breaker.note_bad_answer(self.key, self.bad_answer_to)
        opened = counts and node.breaker.note_failure(self.key, self.problem, self.began, now)
        return Effects.POLL | Effects.SHARE if opened else Effects.POLL


class FailedElsewhere(NodeChange):
    key: str
    problem: str
    length_s: float
    age_s: float  # since another replica opened its circuit breaker

    def apply_to(self, node: Node, now: float) -> Effects:
        node.breaker.adopt(self.key, self.problem, now - self.age_s, self.length_s)
        node.breaker.note_time(now)
        return Effects.REPLAN


class TooLarge(NodeChange):
    tag: Tag  # the node ran out of memory while it loaded this
    window: int
    age_s: float = 0.0

    def apply_to(self, node: Node, now: float) -> Effects:
        node.capacity.note_too_large(node.memory_bytes(self.tag, self.window), now - self.age_s)
        node.capacity.note_time(now)
        return Effects.SHARE


class Crowded(NodeChange):
    """The node's streams share one window, and this many of them did not fit it."""

    streams: int
    began: float

    def apply_to(self, node: Node, now: float) -> Effects:
        node.capacity.note_crowded(self.streams, self.began, now)
        node.count_slots()
        return Effects.UPDATED


class Paced(NodeChange):
    """The pace of a stream so far. A slow client lowers it too, so it counts only for a tag that was never timed."""

    tag: Tag
    tokens_s: float
    other_streams: float

    def apply_to(self, node: Node, now: float) -> Effects:
        tag, speed = self.tag, node.speed
        if speed.decode.knows(tag):
            return Effects.NONE
        speed.observe_pace(tag, self.tokens_s, self.other_streams, _PACE_WEIGHT, speed.slowdown(tag))
        return Effects.UPDATED


class Observed(NodeChange):
    rows: Sequence[Observation]  # finished generations; those of weights since replaced teach nothing

    def apply_to(self, node: Node, now: float) -> Effects:
        node.used_at = now
        for row in self.rows:
            node.runner_used_at[row.tag.weights] = now
            if row.tag.digest in ("", node.tags.get(row.tag.key, row.tag).digest):
                node.speed.observe(row)
                node.footprint.observe(row)
        return Effects.UPDATED


class Embedded(NodeChange):
    tag: Tag
    widened_window: int
    tokens: float = 0.0
    time_s: float | None = None  # None if the model refused the input, which shows only its window
    load_s: float = 0.0

    def apply_to(self, node: Node, now: float) -> Effects:
        node.used_at = node.runner_used_at[self.tag.weights] = now
        node.widened[self.tag.weights] = self.widened_window
        if self.time_s is None:
            return Effects.UPDATED
        node.embedding.observe(self.tag, self.tokens, self.time_s, self.load_s)
        return Effects.SHARE


class Uploaded(NodeChange):
    size_bytes: int
    took_s: float

    def apply_to(self, node: Node, now: float) -> Effects:
        node.link.note_transfer(self.size_bytes, self.took_s, now)
        return Effects.UPDATED


class Monitored(NodeChange):
    resources: Resources

    def apply_to(self, node: Node, now: float) -> Effects:
        before = node.resources, node.link.bytes_s
        node.note_resources(self.resources)
        node.link.note_time(now)
        return Effects.NONE if (node.resources, node.link.bytes_s) == before else Effects.UPDATED
