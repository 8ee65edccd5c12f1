"""Turns traces into what the predictors learn from, alike for one that has just ended and for stored ones."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from lmedge_config.model_names import tag_key
from lmedge_predictors.features.extraction import FEATURE_VERSION, Features
from lmedge_predictors.observation import Observation, Timings
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.registry.store import Stored, TraceStore
from lmedge_proxy.registry.trace import Observations, Trace

# The other sources generated no answer, and show nothing new.
_GENERATED = ("live", "profile", "import")
TEACHING = f"outcome = 'ok' AND source IN {_GENERATED} AND model IS NOT NULL"
# Longer than a warm model's health check, and shorter than any load.
_IMPORTED_LOAD_S = 0.25
# No real answer takes less, or is longer, and arithmetic on such figures could overflow.
_LEAST_S, _MOST = 1e-7, 1e15


class _Placed(Struct):
    cold: bool
    other_streams: int


class _Stored(Struct):
    """The part of a trace that teaches. Decoding no more than this is several times quicker."""

    model: str
    features: Features
    node: str | None = None
    source: str = "live"
    tag: Tag | None = None
    thinks: bool | None = None
    correct: bool | None = None
    label_run: str | None = None
    placement: _Placed | None = None
    observations: Observations = field(default_factory=Observations)


_DECODER = msgspec.json.Decoder(_Stored)


def observation_of(trace: Trace | _Stored, known: Mapping[str, Tag], seq: int | None = None) -> Observation | None:
    """An imported trace only names its tag, and `known` may describe it."""
    if trace.source not in _GENERATED:
        return None
    if not trace.model or trace.features is None or trace.features.version != FEATURE_VERSION:
        return None
    tag, seen, placed = trace.tag, trace.observations, trace.placement
    if tag is None:
        described = known.get(tag_key(trace.model))
        tag = replace(described, digest="") if described else tag_from_name(trace.model)
    load_s, prefill_s = _sane(seen.load_s), _sane(seen.prefill_s)
    total_s = _sane(seen.node_total_s or seen.time_s or seen.total_s)
    # An import may give only the whole time, most of which is decoding.
    decode_s = _sane(seen.decode_s if seen.decode_s is not None else total_s - load_s - prefill_s)
    if seen.resumed_tokens:
        # The times are those of several nodes together.
        load_s = prefill_s = decode_s = total_s = 0.0
    placed_beside = placed.other_streams if placed else 0
    counts = int(_sane(seen.prompt_tokens)), int(_sane(seen.response_tokens))
    cached = None if seen.cached_tokens is None else int(_sane(seen.cached_tokens))
    return Observation(
        features=trace.features,
        tag=tag,
        timings=Timings(*counts, load_s, prefill_s, decode_s, total_s, cached),
        node=trace.node,
        seq=seq,
        thinks=tag.thinks(None) if trace.thinks is None else trace.thinks,
        profiling=trace.source == "profile",
        correct=trace.correct,
        label_run=trace.label_run or "",
        cold=placed.cold if placed else load_s > _IMPORTED_LOAD_S,
        other_streams=placed_beside if seen.other_streams is None else _sane(seen.other_streams),
        slowdown=max(_sane(seen.slowdown), 1.0),
        cut_short=seen.finish_reason == "length",
        window=int(_sane(seen.window)) or None,
        memory_bytes=int(_sane(seen.memory_bytes)) or None,
        gpu_bytes=seen.gpu_bytes,
        compute_cores=_sane(seen.compute_cores) or None,
    )


def decode(stored: Iterable[Stored], known: Mapping[str, Tag]) -> Iterator[Observation]:
    """Equal tags and features become one object, which is most of the memory that training needs."""
    shared: dict[object, object] = {}
    for seq, label_seq, body in stored:
        try:
            trace = _DECODER.decode(body)
        except msgspec.DecodeError:
            continue
        if row := observation_of(trace, known, seq):
            tag, features = shared.setdefault(row.tag, row.tag), shared.setdefault(row.features, row.features)
            yield replace(row, tag=tag, features=features, label_seq=label_seq or 0)


def described_tags(store: TraceStore) -> dict[str, Tag]:
    """The latest description of each tag that has answered."""
    latest = f"seq IN (SELECT max(seq) FROM traces WHERE {TEACHING} AND source != 'import' GROUP BY model)"
    return {row.tag.key: row.tag for row in decode(store.scan(latest), {})}


def _sane(value: float | None) -> float:
    return value if value and _LEAST_S <= value <= _MOST else 0.0
