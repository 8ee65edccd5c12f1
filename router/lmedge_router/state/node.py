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


class NodeTraits(NamedTuple):
    """How a node's server treats one tag. The defaults are those of a recent Ollama."""

    sets_window: bool = True  # a request can name its window. Otherwise the window is the tag's `context_limit`.
    loads_on_demand: bool = True  # otherwise the tag is always loaded
    reports_timings: bool = True  # otherwise LMEdge times the stream itself
    lists_while_loading: bool = False  # the tag is listed as loaded as soon as its load begins


_USUAL_TRAITS = NodeTraits()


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
    return node.url, node.headers, node.ca_file


class Node:
    def __init__(self, settings: NodeSettings) -> None:
        self.settings = settings
        self.name = settings.name
        self.slots = settings.slots or 1  # fewer than are set, if its tags cannot fill that many
        self.fault: str | None = "has not answered yet"
        self.version = ""
        self.tags: dict[str, Tag] = {}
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

    def reconfigure(self, settings: NodeSettings) -> None:
        """Speeds, tags and health are kept. Without its health, waiting requests would be refused until a poll."""
        before, self.settings = self.settings, settings
        self.name = settings.name
        self._count_slots()
        if (before.slots, before.cores) != (settings.slots, settings.cores):
            # A runner's footprint depends on both settings, so it is measured again.
            self.footprint = NodeFootprint(settings.slots or 1, settings.cores)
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
            return tag.context_limit
        assumed = min(tag.modelfile_window or self._server_window, tag.context_limit)
        return self._default_windows.get(tag.digest, assumed)

    def knows_default_window(self, tag: Tag) -> bool:
        is_seen = tag.digest in self._default_windows or tag.modelfile_window is not None
        return is_seen or not self.traits_of(tag).sets_window

    def traits_of(self, tag: Tag) -> NodeTraits:
        return self.traits.get(tag.key, _USUAL_TRAITS)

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

    def note_tags(self, tags: Iterable[Tag]) -> bool:
        """Returns whether they differ from those that it had."""
        if (listed := {tag.key: tag for tag in tags}) == self.tags:
            return False
        self.tags = listed
        self._count_slots()
        for tag in listed.values():
            self.speed.forget_if_replaced(tag)
            self.footprint.forget_if_replaced(tag)
        return True

    def _count_slots(self) -> None:
        most = self.settings.slots or 1
        runners = {tag.weights: tag.slots(most) for tag in self.tags.values() if "completion" in tag.capabilities}
        self.slots = min(sum(runners.values()), most) or most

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
            if (tag := self.tags.get(loaded.tag)) is None:
                continue
            before = self.resident.get(tag.weights)
            window = loaded.window or (before.window if before else self.default_window(tag))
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

    def note_default_window(self, tag: Tag, window: int) -> None:
        self._default_windows[tag.digest] = window
        # A window at the model's limit shows only that the server's default is no smaller.
        if tag.modelfile_window is None and (window < tag.context_limit or window > self._server_window):
            self._server_window = window
