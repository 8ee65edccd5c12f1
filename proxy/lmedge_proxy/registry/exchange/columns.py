"""The flat columns of an export, and where each lives in a trace."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from lmedge_proxy.registry.exchange.cells import CellType
from lmedge_proxy.registry.trace import Trace

# Holds the whole trace. Its presence marks a row as one that LMEdge wrote.
DETAIL = "lmedge_detail"
# Given in it as `format`. A new field or column needs no new one.
FORMAT = 1

# Leading apostrophes are included so that protection can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")


class Column(NamedTuple):
    cell_type: CellType
    part: str | None  # of the trace; None for the trace itself
    field: str


OBSERVED: Mapping[str, CellType] = {
    "prompt_tokens": "count",
    "response_tokens": "count",
    "response_bytes": "count",
    "finish_reason": "name",
    "wait_s": "amount",
    "first_token_s": "amount",
    "load_s": "amount",
    "prefill_s": "amount",
    "decode_s": "amount",
    "node_total_s": "amount",
    "time_s": "amount",
    "total_s": "amount",
    "window": "count",
    "compute_cores": "amount",
    "memory_bytes": "count",
    "gpu_bytes": "count",
}

COLUMNS: Mapping[str, Column] = {
    "id": Column("name", None, "id"),
    "created": Column("moment", None, "created"),
    "prompt": Column("text", None, "prompt"),
    "answer": Column("text", None, "answer"),
    "model": Column("name", None, "model"),
    "node": Column("name", None, "node"),
    "outcome": Column("name", None, "outcome"),
    "correct": Column("flag", None, "correct"),
    "kind": Column("name", "features", "kind"),
    "source": Column("name", None, "source"),
    "error": Column("name", "error", "code"),
    **{name: Column(cell_type, "observations", name) for name, cell_type in OBSERVED.items()},
    "predicted_time_s": Column("amount", "predictions", "time_s"),
    "predicted_accuracy": Column("amount", "predictions", "accuracy"),
    "predicted_response_tokens": Column("count", "predictions", "response_tokens"),
}


def flat_values(trace: Trace) -> dict[str, Any]:
    values = {
        name: getattr(getattr(trace, column.part) if column.part else trace, column.field, None)
        for name, column in COLUMNS.items()
    }
    values["created"] = datetime.fromtimestamp(trace.created, UTC).isoformat("T", "milliseconds")[:-6] + "Z"
    values["prompt"] = next((message.text for message in reversed(trace.prompt or ()) if message.role == "user"), None)
    values["answer"] = trace.answer.text if trace.answer else None
    return values


def protected(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unprotected(text: str) -> str:
    return text.removeprefix("'") if _FORMULA.match(text) else text
