"""The simulated cluster that the traces describe."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lmedge_config.model_names import tag_key
from lmedge_config.schema import NodeSettings
from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import GB
from lmedge_lab.replay.brief import Brief, NodeFacts
from lmedge_lab.replay.history import History, Ran
from lmedge_lab.replay.requests import Holdings, Request
from lmedge_lab.replay.retention import retention_of
from lmedge_lab.replay.speeds import measure, overhead_s
from lmedge_lab.residency import window_for
from lmedge_lab.simulation.scenario import Machine
from lmedge_predictors.priors import DEFAULT_WINDOW
from lmedge_predictors.tag import Tag
from lmedge_router.state.capacity import USUAL_MODELS

# A node that has held so many bytes is trusted with a little more, since a model's memory is only estimated.
_SLACK = 1.05
_KEY_AND_VALUE_BYTES = 4


class _RecordedTag(SimulatedTag):
    @property
    def weights_hash(self) -> str:
        """The real one, since Ollama evicts in the order of these."""
        return self.weights_name


@dataclass(frozen=True)
class MeasuredNode:
    machine: Machine  # its memory is unlimited unless the settings or an eviction show otherwise
    catalog: dict[str, SimulatedTag]  # every tag of the cluster, as it would run here
    sure_bytes: float  # the memory that it is known to have
    loads: Counter[str]  # that users' requests waited for, by tag
    facts: NodeFacts | None

    @property
    def name(self) -> str:
        return self.machine.name

    def memory_bytes(self, tag: SimulatedTag) -> int:
        return tag.memory_bytes(window_for(self.machine.device, tag, 0), self.machine.device.slots)

    def work_s(self, key: str, request: Request) -> float:
        """How long the request would take here on a loaded tag, with the node to itself and nothing cached."""
        device, tag = self.machine.device, self.catalog[key]
        reading_s = device.prefill_s(tag.parameters, request.prompt_tokens)
        return self.machine.overhead_s + reading_s + device.decode_s(tag.file_bytes, request.answer_tokens)


def measured_nodes(
    history: History, requests: Sequence[Request], holdings: Holdings, brief: Brief
) -> list[MeasuredNode]:
    """A node that has never answered has no known speed, and is left out."""
    names = {each.model for ran in (*history.traffic, *history.chores) for each in ran.placement.candidates}
    tags = {tag.key: tag for tag in (*map(history.tag, sorted(names)), *history.tags.values())}
    chores = [ran for ran in (*history.earlier, *history.chores) if "completion" in ran.tag.capabilities]
    nodes = []
    for name in sorted({*holdings, *(ran.node for ran in history.earlier if brief.facts_of(ran.node))}):
        own = [request for request in requests if request.ran.node == name]
        others = [ran for ran in chores if ran.node == name]
        if any(ran.shows_speed for ran in (*(request.ran for request in own), *others)):
            held = {*holdings.get(name, ()), *(ran.tag.key for ran in others if name not in holdings)}
            # One name may stand for other weights on each node.
            here = tags | {ran.tag.key: ran.tag for ran in (*others, *(request.ran for request in own))}
            nodes.append(_node(name, own, others, here, held, brief))
    return nodes


def _node(
    name: str, requests: Sequence[Request], others: Sequence[Ran], tags: Mapping[str, Tag], held: set[str], brief: Brief
) -> MeasuredNode:
    facts, served = brief.facts_of(name), [request.ran for request in requests if request.ran.is_answered]
    given, uses = facts or NodeFacts(name), [*served, *others]
    # `serve --slots` is in no settings file, so the traces may show more slots than the settings do.
    slots = max(given.slots or brief.slots, 1 + max(ran.placement.other_streams for ran in uses))
    usual_window = min(ran.placement.window for ran in uses) or DEFAULT_WINDOW
    windows = {ran.tag.key: ran.placement.window for ran in sorted(uses, key=lambda ran: -ran.placement.window)}
    catalog = {key: _simulated(tag, windows.get(key) or usual_window) for key, tag in tags.items()}
    sizes = {key: tag.memory_bytes(tag.modelfile_window or 0, slots) for key, tag in catalog.items()}
    kept = retention_of(uses, sizes)

    widest = max(catalog[ran.tag.key].memory_bytes(ran.placement.window, slots) for ran in uses)
    sure_bytes = max((given.memory_gb or 0) * GB, _SLACK * kept.most_bytes, _SLACK * widest)
    device = dataclasses.replace(
        measure(requests, others, tags.values(), slots),
        memory_gb=sure_bytes / GB if given.memory_gb or kept.evicts else float("inf"),
        max_resident=kept.most_models if kept.evicts else max(kept.most_models, USUAL_MODELS),
    )
    firsts = {ran.tag.key: ran for ran in reversed(served)}
    loads = Counter(ran.tag.key for ran in served if ran.loading_s)
    # The setting may be newer than the traces. A tag that was loaded again and again was not yet being kept.
    pinned = [key for key in map(tag_key, given.keep_loaded) if key in held and loads[key] <= 1]
    machine = Machine(
        NodeSettings(name, name, slots, memory_gb=given.memory_gb and sure_bytes / GB, watts=given.watts),
        name,
        device,
        tuple(catalog[key] for key in sorted(held)),
        overhead_s=overhead_s([ran for ran in uses if ran.shows_speed]),
        keep_alive_s=dict.fromkeys(tags, kept.keep_alive_s) | kept.keep_alives_s,
        loaded_at_start=tuple(catalog[key] for key, ran in reversed(firsts.items()) if not ran.loading_s),
        keep_loaded=tuple(catalog[key] for key in pinned),
    )
    return MeasuredNode(machine, catalog, sure_bytes, loads, facts)


def _simulated(tag: Tag, window: int) -> SimulatedTag:
    """A trace gives the cache's bytes for a token and not the model's shape, so all of them are put in `layers`."""
    return _RecordedTag(
        tag.key, round(tag.parameters), tag.quantization, tag.file_bytes, tag.architecture, tag.context_limit,
        layers=max(round(tag.kv_bytes_per_token / _KEY_AND_VALUE_BYTES), 1), kv_heads=1, head_size=1,
        modelfile_window=min(window, tag.context_limit), weights=tag.weights,
    )  # fmt: skip
