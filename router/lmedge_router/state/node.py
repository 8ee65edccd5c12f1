"""What is known of one node: its tags, which of them are loaded, and how fast it has been."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lmedge_config.schema import NodeSettings
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.embedding_speed import EmbeddingSpeed
from lmedge_predictors.online.footprint import NodeFootprint
from lmedge_predictors.online.speed import NodeSpeed
from lmedge_predictors.priors import DEFAULT_WINDOW
from lmedge_predictors.tag import Tag
from lmedge_router.state.breaker import CircuitBreaker
from lmedge_router.state.capacity import Capacity
from lmedge_router.state.keep_alive import DEFAULT_KEEP_ALIVE_S, Range, keep_alive_s
from lmedge_router.state.resources import Link, Resources


class Loaded(NamedTuple):
    """One entry of /api/ps."""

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
        self.resident: dict[str, Resident] = {}  # by weights
        self.load_events = 0  # a listing asked for before the latest of these is out of date
        self.speed = NodeSpeed()
        self.embedding = EmbeddingSpeed()
        self.footprint = NodeFootprint(self.slots, settings.cores)
        self.capacity = Capacity()
        self.breaker = CircuitBreaker()
        self.resources = Resources()
        self.link = Link()
        self._default_windows: dict[str, int] = {}  # by digest
        self._widened: dict[str, int] = {}  # by weights
        self._server_window = DEFAULT_WINDOW

    def reconfigure(self, settings: NodeSettings) -> None:
        """Speeds and tags are kept. So is health, or those who wait would be refused before the next listing."""
        before, self.settings = self.settings, settings
        self.name = settings.name
        self._count_slots()
        if (before.slots, before.cores) != (settings.slots, settings.cores):
            # What a runner takes depends on both, and the next listing measures it again.
            self.footprint = NodeFootprint(settings.slots or 1, settings.cores)
        if route_to(before) != route_to(settings):
            self.breaker = CircuitBreaker()
        if before.url != settings.url:
            self.link = Link()
            self.note_resources(Resources())
            self._forget_server()

    @property
    def healthy(self) -> bool:
        return self.fault is None

    @property
    def bandwidth_bytes_s(self) -> float | None:
        return self.settings.bandwidth_mbps * 1e6 / 8 if self.settings.bandwidth_mbps else self.link.bytes_s

    @property
    def free_bandwidth_bytes_s(self) -> float:
        """An estimate was made beside others' traffic, so only a configured link has that taken off."""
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
        assumed = min(tag.modelfile_window or self._server_window, tag.context_limit)
        return self._default_windows.get(tag.digest, assumed)

    def knows_default_window(self, tag: Tag) -> bool:
        return tag.digest in self._default_windows or tag.modelfile_window is not None

    def widened_window(self, tag: Tag) -> int:
        """The window of an embedding model that is loaded with a batch size to match. Otherwise 0."""
        resident = self.resident.get(tag.weights)
        return resident.window if resident and resident.window == self._widened.get(tag.weights) else 0

    def eviction_rank(self, tag: Tag) -> tuple[float, str]:
        """Of its idle models, Ollama evicts the one that ranks lowest. `weights` begins with the hash of the file."""
        resident = self.resident.get(tag.weights)
        return resident.keep_alive_s if resident else DEFAULT_KEEP_ALIVE_S, tag.weights

    def note_widened(self, tag: Tag, window: int) -> None:
        self._widened[tag.weights] = window

    def observe(self, rows: Iterable[Observation]) -> None:
        for row in rows:
            installed = self.tags.get(row.tag.key, row.tag)
            if row.tag.digest in ("", installed.digest):
                self.speed.observe(row)
                self.footprint.observe(row)

    def note_tags(self, tags: Iterable[Tag]) -> None:
        self.tags = {tag.key: tag for tag in tags}
        self._count_slots()
        for tag in self.tags.values():
            self.speed.forget_if_replaced(tag)
            self.footprint.forget_if_replaced(tag)

    def _count_slots(self) -> None:
        most = self.settings.slots or 1
        runners = {tag.weights: tag.slots(most) for tag in self.tags.values() if "completion" in tag.capabilities}
        self.slots = min(sum(runners.values()), most) or most

    def note_fault(self, fault: str) -> None:
        """The node may come back with other settings, and will come back with nothing loaded."""
        self.fault = fault
        self._forget_server()

    def _forget_server(self) -> None:
        self.resident = {}
        self.capacity.note_restart()
        self._default_windows = {}
        self._server_window = DEFAULT_WINDOW

    def note_loading(self, tag: Tag) -> None:
        self.load_events += 1
        self.resident.pop(tag.weights, None)
        self.capacity.note_loading(tag.weights, self.resident)

    def note_unloaded(self, tag: Tag) -> None:
        self.load_events += 1
        self.resident.pop(tag.weights, None)

    def note_out_of_memory(self, tag: Tag, window: int, now: float) -> None:
        demand = self.footprint.demand(tag)
        self.capacity.note_too_large(demand.fixed_bytes + demand.bytes_per_token * window, now)

    def note_running(self, tag: Tag, window: int, pinned: bool) -> None:
        """The tag is answering one of our requests, so it is loaded."""
        self.load_events += 1
        self.resident[tag.weights] = Resident(tag.key, window, pinned, assumed=not pinned)

    def note_listing(self, listing: Iterable[Loaded], keep_alives: Mapping[str, Range] | None = None) -> None:
        """`keep_alives` has, by tag, what this listing shows of them."""
        resident: dict[str, Resident] = {}
        for loaded in listing:
            if (tag := self.tags.get(loaded.tag)) is None:
                continue
            before = self.resident.get(tag.weights)
            window = loaded.window or (before.window if before else self.default_window(tag))
            if before and before.assumed and (loader := self.tags.get(before.tag)):
                self.note_default_window(loader, window)
            pinned = self._default_windows.get(tag.digest) != window
            known_s = [before.keep_alive_s if before else DEFAULT_KEEP_ALIVE_S]
            known_s += [other.keep_alive_s for other in resident.values() if other.keep_alive_s < math.inf]
            kept_s = keep_alive_s(shown, known_s) if (shown := keep_alives and keep_alives.get(tag.key)) else known_s[0]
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
