"""What is known of one node: its tags, which of them are loaded, and how fast it has been."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lmedge_config.schema import NodeSettings
from lmedge_predictors.online.embedding_speed import EmbeddingSpeed
from lmedge_predictors.online.footprint import NodeFootprint
from lmedge_predictors.online.speed import NodeSpeed
from lmedge_predictors.priors import DEFAULT_WINDOW
from lmedge_predictors.tag import Tag
from lmedge_router.state.breaker import CircuitBreaker
from lmedge_router.state.capacity import Capacity
from lmedge_router.state.keep_alive import DEFAULT_KEEP_ALIVE_S, Range, keep_alive_s
from lmedge_router.state.resources import Link, Resources


class Served(NamedTuple):
    """What `naming.py` needs to name a model on a server other than Ollama. The tag's `weights` is its id there."""

    in_ollama: str = ""  # its model and size as Ollama names them, if that can be told
    file: str = ""  # the model in the name of the file or repository that it is loaded from, if the server tells
    aliases: tuple[str, ...] = ()  # further names that the server takes for it
    same_as: str = ""  # the tag that the settings say that it is
    is_described: bool = True  # its size or its family is known


class NodeTraits(NamedTuple):
    """How a node's server treats one tag. The defaults are those of a recent Ollama."""

    # A request can name its window. Otherwise that is fixed: the tag's `modelfile_window`, or else its `context_limit`.
    sets_window: bool = True
    loads_on_demand: bool = True  # otherwise the tag is always loaded
    reports_timings: bool = True  # otherwise LMEdge times the stream itself
    lists_while_loading: bool = False  # the tag is listed as loaded as soon as its load begins
    may_truncate: bool = False  # a prompt that is too long may be cut in silence, and not refused
    resumes: bool = True  # it may be able to continue a broken answer
    streams_tokens: bool = True  # each piece of a stream is one token, unless it had to be held back
    slots: int | None = None  # None leaves that to the settings
    served: Served | None = None  # None for a tag of Ollama's


_USUAL_TRAITS = NodeTraits()


class Listing(NamedTuple):
    """A node's tags and their traits, by key."""

    tags: dict[str, Tag]
    traits: dict[str, NodeTraits]

    @property
    def is_of_other_server(self) -> bool:
        return any(traits.served is not None for traits in self.traits.values())


class Loaded(NamedTuple):
    """A model that the node lists as loaded."""

    tag: str
    window: int  # 0 from an Ollama too old to say
    memory_bytes: int
    gpu_bytes: int


class Resident(NamedTuple):
    tag: str
    window: int
    pinned: bool  # a request must name this window, or the model reloads
    assumed: bool = False  # loaded with its default window, which the node has yet to report
    memory_bytes: int | None = None
    gpu_bytes: int | None = None
    keep_alive_s: float = DEFAULT_KEEP_ALIVE_S


def route_to(node: NodeSettings) -> object:
    """All that decides whether a node can be reached."""
    return node.url, node.headers, node.ca_file, node.kind


class Node:
    def __init__(self, settings: NodeSettings, usual_slots: int = 1) -> None:
        """`usual_slots` is for a node whose settings and server both leave them unsaid."""
        self.settings = settings
        self.name = settings.name
        self.slots = self._set_slots = settings.slots or usual_slots  # fewer than are set, if its tags have fewer
        self.fault: str | None = "has not answered yet"
        self.drained = False  # an admin has taken it out of use
        self.drained_with: frozenset[str] = frozenset()  # the tags that it had then, which it may not list now
        self.used_at = -math.inf  # when it was last seen to work for a request
        self.runner_used_at: dict[str, float] = {}  # the same, by weights
        self.kind, self.version = "", ""
        self.listing = Listing({}, {})
        self.tags: dict[str, Tag] = {}  # those of the listing, under the names that the cluster gives them
        self.traits: Mapping[str, NodeTraits] = {}
        self.resident: dict[str, Resident] = {}  # by weights
        self.load_events = 0  # counts loads and unloads: a listing asked for before the latest is out of date
        self.speed = NodeSpeed()
        self.embedding = EmbeddingSpeed()
        self.footprint = NodeFootprint(self.slots, settings.cores)
        self.capacity = Capacity()
        self.breaker = CircuitBreaker()
        self.resources = Resources()
        self.link = Link()
        self._default_windows: dict[str, int] = {}  # by digest
        self.widened: dict[str, int] = {}  # by weights: see `widened_window`
        self._server_window = DEFAULT_WINDOW

    def reconfigure(self, settings: NodeSettings, usual_slots: int) -> None:
        """Speeds, tags and health are kept. Without its health, waiting requests would be refused until a poll."""
        before, self.settings = self.settings, settings
        slots_before, self._set_slots = self._set_slots, settings.slots or usual_slots
        self.name = settings.name
        self.count_slots()
        if (slots_before, before.cores) != (self._set_slots, settings.cores):
            # A runner's footprint depends on both settings, so it is measured again.
            self.footprint = NodeFootprint(self._set_slots, settings.cores)
        if route_to(before) != route_to(settings):
            self.breaker = CircuitBreaker()
        if before.url != settings.url:
            self.link = Link()
            self.note_resources(Resources())
            self.forget_server()

    @property
    def healthy(self) -> bool:
        return self.fault is None

    @property
    def usable(self) -> bool:
        """Whether it may be given new work."""
        return self.fault is None and not self.drained

    @property
    def why_unusable(self) -> str:
        return "the node is drained for maintenance" if self.drained else f"the node is down: it {self.fault}"

    @property
    def bandwidth_bytes_s(self) -> float | None:
        return self.settings.bandwidth_mbps * 1e6 / 8 if self.settings.bandwidth_mbps else self.link.bytes_s

    @property
    def free_bandwidth_bytes_s(self) -> float:
        """Others' traffic is taken off a configured link only, since a measured one was measured beside it."""
        bytes_s = self.bandwidth_bytes_s or math.inf
        return self.resources.bandwidth_left(bytes_s) if self.settings.bandwidth_mbps else bytes_s

    def gpu_share(self, key: str) -> float:
        """Until it has loaded something, a node is taken to use a GPU if it is read as having one."""
        share = self.footprint.gpu_share(key)
        return float(self.resources.reading.gpu_free is not None) if share is None else share

    def note_resources(self, resources: Resources) -> None:
        self.resources = resources
        busy = resources.others_cpu or resources.others_gpu
        self.speed.contention = {key: resources.slowdown(self.gpu_share(key)) for key in self.tags} if busy else {}

    def default_window(self, tag: Tag) -> int:
        """The window that the tag loads with when a request names none."""
        if not self.traits_of(tag).sets_window:
            return min(
                tag.modelfile_window or tag.context_limit, self._default_windows.get(tag.digest, tag.context_limit)
            )
        assumed = min(tag.modelfile_window or self._server_window, tag.context_limit)
        return self._default_windows.get(tag.digest, assumed)

    def knows_default_window(self, tag: Tag) -> bool:
        is_seen = tag.digest in self._default_windows or tag.modelfile_window is not None
        return is_seen or not self.traits_of(tag).sets_window

    def traits_of(self, tag: Tag) -> NodeTraits:
        return self.traits.get(tag.key, _USUAL_TRAITS)

    def slots_of(self, tag: Tag) -> int:
        """How many requests the tag's runner takes at once."""
        return min(self._own_slots(tag), self.slots)

    def holds(self, key: str, digest: str) -> bool:
        """Whether the node has these weights under this name, as its listing or the settings say."""
        return key in self.tags and (self.tags[key].digest == digest or self.is_vouched_for(key))

    def is_vouched_for(self, key: str) -> bool:
        """Whether the settings say that the node's model is this tag."""
        return bool((served := self.traits.get(key, _USUAL_TRAITS).served) and served.same_as)

    def memory_bytes(self, tag: Tag, window: int) -> float:
        demand = self.footprint.demand(tag)
        return demand.fixed_bytes + demand.bytes_per_token * window

    def widened_window(self, tag: Tag) -> int:
        """The window of an embedding model that is loaded with a batch size to match. Otherwise 0."""
        resident = self.resident.get(tag.weights)
        return resident.window if resident and resident.window == self.widened.get(tag.weights) else 0

    def eviction_rank(self, tag: Tag) -> tuple[float, str]:
        """Of its idle models, Ollama evicts the one that ranks lowest. `weights` begins with the hash of the file."""
        resident = self.resident.get(tag.weights)
        return resident.keep_alive_s if resident else DEFAULT_KEEP_ALIVE_S, tag.weights

    def note_tags(self, named: Listing) -> bool:
        """Returns whether they, or their traits, differ from those that it had."""
        if named == (self.tags, self.traits):
            return False
        for key, tag in self.tags.items():
            if not self.traits_of(tag).sets_window and named.tags.get(key) != tag:
                # What its refusals showed of its window may not hold for it as it is now.
                self._default_windows.pop(tag.digest, None)
        self.tags, self.traits = named
        self.count_slots()
        for tag in self.tags.values():
            self.speed.forget_if_replaced(tag)
            self.footprint.forget_if_replaced(tag)
        return True

    def count_slots(self) -> None:
        runners = {tag.weights: self._own_slots(tag) for tag in self.tags.values() if "completion" in tag.capabilities}
        most = self.settings.slots or max([self._set_slots, *runners.values()])
        self.slots = min(sum(runners.values()) or most, most, self.capacity.most_streams or most)

    def _own_slots(self, tag: Tag) -> int:
        traits = self.traits_of(tag)
        return traits.slots or (self._set_slots if traits.served else tag.slots(self._set_slots))

    def forget_server(self) -> None:
        """The server may come back with other settings, and will come back with nothing loaded."""
        self.resident = {}
        self.capacity.note_restart()
        self._default_windows = {}
        self._server_window = DEFAULT_WINDOW

    def note_listing(self, listing: Iterable[Loaded], keep_alives: Mapping[str, Range]) -> None:
        """`keep_alives` has, by tag, what the listing shows of how long the node keeps each idle model."""
        resident: dict[str, Resident] = {}
        always = [Loaded(key, 0, 0, 0) for key, traits in self.traits.items() if not traits.loads_on_demand]
        for loaded in (*always, *listing):
            if (tag := self._tag_listed_as(loaded.tag)) is None:
                continue
            before = self.resident.get(tag.weights)
            is_kept = before and self.traits_of(tag).sets_window
            window = loaded.window or (before.window if before and is_kept else self.default_window(tag))
            if before and before.assumed and (loader := self.tags.get(before.tag)):
                self.note_default_window(loader, window)
            pinned = self._default_windows.get(tag.digest) != window and self.traits_of(tag).sets_window
            known_s = [before.keep_alive_s if before else DEFAULT_KEEP_ALIVE_S]
            known_s += [other.keep_alive_s for other in resident.values() if other.keep_alive_s < math.inf]
            kept_s = keep_alive_s(shown, known_s) if (shown := keep_alives.get(tag.key)) else known_s[0]
            sizes = loaded.memory_bytes, loaded.gpu_bytes
            resident[tag.weights] = Resident(tag.key, window, pinned, False, *sizes, kept_s)
            self.footprint.observe_memory(tag, window, loaded.memory_bytes, loaded.gpu_bytes, fresh=True)
        self.resident = resident
        self.capacity.note_listing({weights: entry.memory_bytes or 0 for weights, entry in resident.items()})

    def _tag_listed_as(self, key: str) -> Tag | None:
        """The cluster may have renamed it, which leaves its `weights` as they were."""
        listed, named = self.listing.tags.get(key), self.tags.get(key)
        if listed is None or (named and named.weights == listed.weights):
            return named
        return next((tag for tag in self.tags.values() if tag.weights == listed.weights), None)

    def note_default_window(self, tag: Tag, window: int) -> None:
        self._default_windows[tag.digest] = window
        # A window at the model's limit shows only that the server's default is no smaller.
        if tag.modelfile_window is None and (window < tag.context_limit or window > self._server_window):
            self._server_window = window
