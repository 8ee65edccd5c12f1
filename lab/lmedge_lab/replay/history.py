"""Reads the latest chat traffic from the registry, with the other traces that show how its nodes behave."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from msgspec import Struct

from lmedge_config.model_names import tag_key
from lmedge_predictors.features.extraction import Features
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.registry.store import FILE_NAME, Stored, TraceStore
from lmedge_proxy.registry.trace import Decision, Observations

_EARLIER_ANSWERS = 30
_ON_A_NODE = "outcome = 'ok' AND source IN ('live', 'profile') AND node IS NOT NULL"
# A warm model's load_s is Ollama's health check, which takes less than this.
_SURE_LOAD_S = 1.0
# No real request takes longer or has more tokens, and a replay of such figures would never end.
_MOST_S, _MOST_TOKENS = 1e6, 2_000_000


class Ran(Struct):
    """The part of a trace that a replay needs, for a request that reached a node."""

    created: float
    source: str
    outcome: str
    node: str
    tag: Tag
    features: Features
    placement: Decision
    observations: Observations
    owner: str | None = None

    @property
    def is_answered(self) -> bool:
        return self.outcome == "ok"

    @property
    def is_timed(self) -> bool:
        """Whether somebody waited for the whole answer. Nobody waits for a title."""
        return self.is_answered and self.source == "live" and self.placement.priority == "interactive"

    @property
    def shows_speed(self) -> bool:
        """A resumed answer's times are those of several nodes."""
        seen = self.observations
        return self.is_answered and bool(seen.response_tokens and seen.time_s) and not seen.resumed_tokens

    @property
    def placed_at(self) -> float:
        return self.ended_at - (self.observations.time_s or 0)

    @property
    def ended_at(self) -> float:
        return self.created + self.observations.total_s

    @property
    def loading_s(self) -> float:
        load_s = self.observations.load_s or 0.0
        return load_s if self.placement.cold or load_s > _SURE_LOAD_S else 0.0


@dataclass
class History:
    """Each list is in order of arrival."""

    traffic: list[Ran] = field(default_factory=list)  # users' chats, the cancelled ones included
    chores: list[Ran] = field(default_factory=list)  # probes, test questions and loads in the same period
    earlier: list[Ran] = field(default_factory=list)  # answers of the nodes that gave none in the period
    tags: dict[str, Tag] = field(default_factory=dict)  # by the name that traces give
    left_out: Counter[str] = field(default_factory=Counter)  # traces of the period whose times do not count, by reason
    embedding_nodes: set[str] = field(default_factory=set)
    is_cut: bool = False  # there is earlier traffic in the period that was asked for

    def tag(self, name: str) -> Tag:
        return self.tags.get(name) or self.tags.get(tag_key(name)) or tag_from_name(name)


def read_history(data_dir: Path, since: float | None, until: float | None, most: int) -> History:
    """Raises RegistryError if the file cannot be read. A folder without one has an empty history."""
    if not (data_dir / FILE_NAME).exists():
        return History()
    with contextlib.closing(TraceStore(data_dir, read_only=True)) as store, store.snapshot():
        return _read(store, since or 0.0, until, most)


def _read(store: TraceStore, since: float, until: float | None, most: int) -> History:
    history, before = History(), "1" if until is None else f"created < {until!r}"
    # Only requests that reached a node count towards the limit, so that a flood of refusals hides nothing.
    placed = f"source = 'live' AND +node IS NOT NULL AND +outcome IN ('ok', 'cancelled') AND created >= {since!r}"
    latest = store.columns("seq, created", f"{placed} AND {before} ORDER BY created DESC LIMIT {most + 1}")
    if len(latest) > most:
        history.is_cut, since = True, latest[-2][1]
    period = f"created >= {since!r} AND {before}"
    chosen = ", ".join(str(seq) for seq, _ in latest[:most])
    history.traffic = _decoded(store.scan(f"seq IN ({chosen})"))
    chores = f"source IN ('profile', 'load') AND +outcome = 'ok' AND {period} ORDER BY created DESC"
    history.chores = _decoded(store.scan(f"seq IN (SELECT seq FROM traces WHERE {chores} LIMIT {most})"))

    groups = store.columns("source, outcome, node, count(*)", f"{period} GROUP BY +source, +outcome, +node")
    for source, outcome, node, count in groups:
        history.left_out[source if source != "live" else "other" if outcome == "ok" else outcome] += count
        if source == "embedding" and node:
            history.embedding_nodes.add(node)
    answered = [ran for ran in history.traffic if ran.is_answered]
    history.left_out.update(background=sum(not ran.is_timed for ran in answered), other=-len(answered))
    history.left_out = +history.left_out
    _add_descriptions(store, history)
    return history


def _add_descriptions(store: TraceStore, history: History) -> None:
    """Of the nodes and tags that requests could have used, and did not."""
    candidates = {(each.node, each.model) for ran in history.traffic for each in ran.placement.candidates}
    known = [ran for ran in (*history.traffic, *history.chores) if ran.is_answered and ran.source != "load"]
    seen = {node for (node,) in store.columns("DISTINCT node", "outcome = 'ok' AND node IS NOT NULL")}
    for node in sorted(seen - {ran.node for ran in known}):
        history.earlier += _latest(store, "node = ?", node, _EARLIER_ANSWERS)
    described = [*history.earlier, *history.chores, *history.traffic]
    for name in sorted({name for _, name in candidates} - {ran.tag.name for ran in described}):
        described += _latest(store, "model COLLATE NOCASE = ?", name, 1)
    history.tags = {name: ran.tag for ran in described for name in (ran.tag.key, ran.tag.name)}


def _latest(store: TraceStore, condition: str, value: str, most: int) -> list[Ran]:
    chosen = f"SELECT seq FROM traces WHERE {condition} AND {_ON_A_NODE} ORDER BY seq DESC LIMIT ?"
    return _decoded(store.scan(f"seq IN ({chosen})", [value, most]))


def _decoded(rows: Iterable[Stored]) -> list[Ran]:
    return sorted(_usable(rows), key=lambda ran: ran.created)


def _usable(rows: Iterable[Stored]) -> Iterator[Ran]:
    """A cloud model's answers say nothing of the nodes, so they are passed over with the traces that are damaged."""
    decoder = msgspec.json.Decoder(Ran)
    for row in rows:
        try:
            ran = decoder.decode(row.body)
        except msgspec.DecodeError:
            continue
        seen = ran.observations
        times = seen.total_s, seen.wait_s, seen.time_s, seen.load_s, seen.prefill_s, seen.decode_s, seen.other_streams
        counts = seen.prompt_tokens, seen.response_tokens, seen.response_bytes // 16, ran.features.prompt_tokens
        is_sane = all(0 <= (time_s or 0) < _MOST_S for time_s in times)
        is_sane &= all(0 <= (count or 0) < _MOST_TOKENS for count in counts)
        if is_sane and min(ran.tag.file_bytes, ran.tag.parameters, ran.tag.active_share) > 0 and not ran.tag.is_cloud:
            yield ran
