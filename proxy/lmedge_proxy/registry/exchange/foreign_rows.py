"""Makes a trace of a row that LMEdge did not write: a benchmark's result, or a line of someone's log."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, get_args

from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_predictors.request import Message
from lmedge_proxy.registry.exchange.cells import Cells, CellType, RowError
from lmedge_proxy.registry.exchange.columns import OBSERVED
from lmedge_proxy.registry.exchange.prompt_features import PromptFeatures
from lmedge_proxy.registry.trace import Observations, Outcome, Trace, trace_id

# The first of these that a row fills is taken.
_OTHER_NAMES = {
    "created": ("created_at",),
    "quant": ("quantization",),
    "prompt_tokens": ("prompt_eval_count",),
    "response_tokens": ("eval_count",),
    "finish_reason": ("done_reason",),
    "window": ("num_ctx",),
    "memory_bytes": ("rss_bytes", "ps_size"),
}
_NANOSECONDS = {
    "load_duration": "load_s",
    "prompt_eval_duration": "prefill_s",
    "eval_duration": "decode_s",
    "total_duration": "node_total_s",
}
_OWN_NAMES: Mapping[str, CellType] = {
    "prompt": "text",
    "model": "name",
    "id": "name",
    "created": "moment",
    "node": "name",
    "quant": "name",
    "correct": "flag",
    "thinks": "flag",
    "outcome": "name",
    "response_chars": "count",
    "cpu_s": "amount",
    **OBSERVED,
}
FOREIGN_COLUMNS: Mapping[str, CellType] = {
    **_OWN_NAMES,
    **{other: _OWN_NAMES[name] for name, others in _OTHER_NAMES.items() for other in others},
    **dict.fromkeys(_NANOSECONDS, "count"),
}

_OWN_ID = re.compile(r"(req|imp)_[0-9a-f]{24}")
_UNNAMED = re.compile(r"(column|unnamed:)_\d+")
_QUANT_IN_NAME = re.compile(r"(?<![a-z0-9])(i?q\d_[a-z0-9_]+|(?:b?f|fp)(?:16|32))(?![a-z0-9])")


class ForeignRows:
    """One for each file, because repeated rows are told apart by how often they have come before."""

    def __init__(self, cells: Cells, features: PromptFeatures, now: float) -> None:
        self._cells, self._features, self._now = cells, features, now
        self._seen: Counter[str] = Counter()

    def trace(self, fields: Mapping[str, Any]) -> Trace:
        values = self._values(fields)
        if missing := [name for name in ("prompt", "model") if name not in values]:
            raise RowError(f"there is no {' and no '.join(missing)}")
        model = _with_quantization(values["model"], values["quant"]) if "quant" in values else values["model"]
        own_id = self._id(values, fields)
        outcome = values.get("outcome", "ok").lower()
        return Trace(
            id=own_id,
            created=values.get("created", self._now),
            dialect="import",
            source="import",
            model=model,
            node=values.get("node"),
            thinks=values.get("thinks"),
            correct=values.get("correct"),
            outcome=outcome if outcome in get_args(Outcome) else "ok",
            notes=[f"Its id in the imported file was {values['id']}."] if values.get("id", own_id) != own_id else [],
            features=self._features.of(values["prompt"], model),
            observations=_observations(values),
            prompt=(Message("user", values["prompt"]),),
        )

    def _values(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, cell in fields.items():
            if name in FOREIGN_COLUMNS and (value := self._cells.read(name, FOREIGN_COLUMNS[name], cell)) is not None:
                values[name] = value
        for name, others in _OTHER_NAMES.items():
            for other in others:
                if other in values:
                    values.setdefault(name, values.pop(other))
        for other, name in _NANOSECONDS.items():
            if other in values:
                values.setdefault(name, values.pop(other) / 1e9)
        return values

    def _id(self, values: Mapping[str, Any], fields: Mapping[str, Any]) -> str:
        """Only LMEdge's own ids are known to be unique across files. Any other is just part of the row's content."""
        given = trace_id(values.get("id", ""))
        if _OWN_ID.fullmatch(given) and given not in self._seen:
            self._seen[given] += 1
            return given
        # Ignored columns count too: `run` or `seed` may be all that tells two measurements apart.
        content = {
            name: str(cell).strip()
            for name, cell in fields.items()
            if name not in FOREIGN_COLUMNS and cell not in (None, "") and not _UNNAMED.fullmatch(name)
        }
        content |= {**values, "prompt": values["prompt"].replace("\r\n", "\n")}
        digest = _digest(json.dumps(content, sort_keys=True))
        self._seen[digest] += 1
        return f"imp_{_digest(f'{digest} {self._seen[digest]}')}"


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


def _observations(values: Mapping[str, Any]) -> Observations:
    seen = Observations(**{name: values[name] for name in OBSERVED if name in values})
    if (size := values.get("response_bytes", values.get("response_chars"))) is not None:
        seen.response_bytes = size
        if seen.response_tokens is None:
            seen.response_tokens = max(round(size / BYTES_PER_TOKEN), min(size, 1))
    if seen.time_s is None:
        if seen.node_total_s is not None:
            seen.time_s = seen.node_total_s
        elif seen.prefill_s is not None and seen.decode_s is not None:
            seen.time_s = (seen.load_s or 0) + seen.prefill_s + seen.decode_s
        elif seen.total_s > seen.wait_s:
            seen.time_s = seen.total_s - seen.wait_s
    if "total_s" not in values:
        seen.total_s = seen.wait_s + (seen.time_s or 0)
    busy_s = seen.node_total_s or seen.time_s or 0
    if seen.compute_cores is None and "cpu_s" in values and busy_s >= 1e-6:
        seen.compute_cores = values["cpu_s"] / busy_s
    return seen


def _with_quantization(model: str, quant: str) -> str:
    suffix = _as_in_tags(quant)
    if re.search(rf"[-:_.]{re.escape(suffix)}(?!\w)", model, re.IGNORECASE):
        return model
    if named := _QUANT_IN_NAME.search(model.lower()):
        if _as_in_tags(named[0]) == suffix:
            return model
        raise RowError(f"model {model!r} names another quantization than {quant!r}")
    name = model.removesuffix(":latest")
    return f"{name}{'-' if ':' in name.rpartition('/')[2] else ':'}{suffix}"


def _as_in_tags(quant: str) -> str:
    """Ollama lists Q4_K_M and F16, and spells them q4_K_M and fp16 in a tag."""
    head, gap, rest = quant.partition("_")
    return {"f16": "fp16", "f32": "fp32"}.get(head.lower(), head.lower()) + gap + rest.upper()
