"""What the simulated proxy learns of its nodes and tags, from their replies and listings."""

from collections.abc import Iterable

from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.tag import Tag
from lmedge_proxy.dispatch.learning import PACE_WEIGHT
from lmedge_proxy.lifecycle.job import Job
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Loaded, Node
from lmedge_router.ticket import Placement


class Learning:
    def __init__(self, cluster: Cluster, predictor: Predictor) -> None:
        self._cluster, self._predictor = cluster, predictor

    def dispatched(self, placement: Placement) -> None:
        node, tag = self._candidate(placement)
        if placement.cold:
            node.note_loading(tag)
            self._cluster.refresh(node)

    def loaded(self, placement: Placement, window: int) -> None:
        node, tag = self._candidate(placement)
        resident = node.resident.get(tag.weights)
        if resident is None or resident.window != window:
            node.note_running(tag, window, placement.pin_window)
            self._cluster.refresh(node)

    def pace(self, placement: Placement, tokens_s: float) -> None:
        node, tag = self._candidate(placement)
        if not node.speed.decode.knows(tag):
            node.speed.observe_pace(tag, tokens_s, placement.other_streams, PACE_WEIGHT)
            self._cluster.refresh(node)

    def finished(self, job: Job, placement: Placement, timings: Timings, cut_short: bool) -> None:
        node, tag = self._candidate(placement)
        window = placement.window if placement.pin_window else node.default_window(tag)
        resident = node.resident.get(tag.weights)
        resident = resident if resident and resident.window == window else None
        row = Observation(
            job.features, tag, timings, node.name,
            thinks=tag.thinks(job.request.think), profiling=job.request.preferences.profiling,
            cold=placement.cold, other_streams=placement.other_streams, cut_short=cut_short, window=window,
            memory_bytes=resident.memory_bytes if resident else None,
            gpu_bytes=resident.gpu_bytes if resident else None,
        )  # fmt: skip
        self._predictor.observe([row])
        node.observe([row])
        self._cluster.refresh(node)

    def listing(self, name: str, rows: Iterable[Loaded], now: float) -> None:
        node = self._cluster.nodes[name]
        node.note_listing(rows)
        node.capacity.note_time(now)
        self._cluster.refresh(node)

    def out_of_memory(self, placement: Placement, now: float) -> None:
        node, tag = self._candidate(placement)
        node.note_out_of_memory(tag, placement.window, now)
        self._cluster.refresh(node)

    def overflowed(self, job: Job, placement: Placement, prompt_tokens: int, window: int) -> None:
        node, tag = self._candidate(placement)
        if not placement.pin_window:
            node.note_default_window(tag, window)
        self.loaded(placement, window)
        self._predictor.observe_prompt(job.features, tag, prompt_tokens)

    def _candidate(self, placement: Placement) -> tuple[Node, Tag]:
        node = self._cluster.nodes[placement.node]
        return node, node.tags[placement.tag]
