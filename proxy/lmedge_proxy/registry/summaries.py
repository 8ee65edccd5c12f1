"""The latest requests in brief. The page asks every few seconds, so little of each trace is decoded."""

from typing import Any

import msgspec
from msgspec import Struct, field

from lmedge_proxy.registry.faults import damaged
from lmedge_proxy.registry.store import TraceStore
from lmedge_proxy.registry.trace import Failure, Observations

# A piece's id is its request's id, a hyphen and a number. Testing the id spares parsing thousands of pieces' JSON.
_IS_PIECE = "source = 'embedding' AND instr(id, '-')"
_LATEST = f"seq IN (SELECT seq FROM traces WHERE source != 'import' AND NOT ({_IS_PIECE}) ORDER BY seq DESC LIMIT ?)"
_COPIED = ("id", "created", "dialect", "source", "owner", "requested_model", "model", "node", "outcome")
_OBSERVED = ("wait_s", "first_token_s", "time_s", "total_s", "response_tokens")


class _Features(Struct):
    kind: str


class _Predicted(Struct):
    time_s: float


class _Brief(Struct):
    id: str
    created: float
    dialect: str
    source: str
    outcome: str
    owner: str | None = None
    requested_model: str | None = None
    model: str | None = None
    node: str | None = None
    error: Failure | None = None
    features: _Features | None = None
    predictions: _Predicted | None = None
    observations: Observations = field(default_factory=Observations)


_DECODER = msgspec.json.Decoder(_Brief)


def summaries(store: TraceStore, limit: int) -> list[dict[str, Any]]:
    """The last to end come first. A batch of embeddings is one request, however many pieces it was cut into."""
    try:
        return [_summary(_DECODER.decode(stored.body)) for stored in store.scan(_LATEST, [limit])][::-1]
    except msgspec.DecodeError:
        raise damaged(store.path, "a trace in it cannot be read") from None


def _summary(brief: _Brief) -> dict[str, Any]:
    return {
        **{name: getattr(brief, name) for name in _COPIED},
        **{name: getattr(brief.observations, name) for name in _OBSERVED},
        "kind": "embedding" if brief.source == "embedding" else brief.features and brief.features.kind,
        "error_code": brief.error and brief.error.code,
        "predicted_s": brief.predictions and brief.predictions.time_s,
    }
