"""Restores the trace in an exported row, with whatever was changed in its flat cells."""

import json
import math
from collections.abc import Mapping
from typing import Any

import msgspec

from lmedge_config.tables import Record
from lmedge_predictors.request import Message
from lmedge_proxy.registry.exchange.cells import LAST_MOMENT, Cells, RowError
from lmedge_proxy.registry.exchange.columns import COLUMNS, DETAIL, FORMAT, OBSERVED, flat_values, unprotected
from lmedge_proxy.registry.exchange.prompt_features import PromptFeatures
from lmedge_proxy.registry.trace import Trace


class _Versioned(msgspec.Struct):
    format: int = 1


_DECODER, _VERSION_DECODER = msgspec.json.Decoder(Trace), msgspec.json.Decoder(_Versioned)


def restored(record: Record, cells: Cells, features: PromptFeatures) -> tuple[Trace, frozenset[str]]:
    """The trace, and the columns that were edited."""
    trace = _detail(record.fields[DETAIL])
    edits = {}
    for name, exported in flat_values(trace).items():
        cell = record.fields.get(name, exported)
        if record.delimiter and isinstance(cell, str) and cell != exported:
            cell = unprotected(cell)
        if cell in (exported, "" if exported is None else str(exported)):
            continue
        value = cells.read(name, COLUMNS[name].cell_type, cell)
        if not _is_resaved(name, value, trace.created if name == "created" else exported, cell):
            edits[name] = value
    return _edited(trace, edits, features) if edits else trace, frozenset(edits)


def _detail(cell: object) -> Trace:
    try:
        text = cell if isinstance(cell, str) else json.dumps(cell)
        if (found := _VERSION_DECODER.decode(text).format) > FORMAT:
            raise RowError(f"{DETAIL} has format {found}, from a newer LMEdge; this one reads up to {FORMAT}")
        trace = _DECODER.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise RowError(f"{DETAIL} is damaged ({error})") from None
    if not trace.id or not 0 <= trace.created <= LAST_MOMENT:
        raise RowError(f"{DETAIL} has no valid id and time")
    for name, cell_type in OBSERVED.items():
        if cell_type != "name" and (getattr(trace.observations, name) or 0) < 0:
            raise RowError(f"{DETAIL} has a negative {name}")
    return trace


def _is_resaved(name: str, value: Any, exported: Any, cell: object) -> bool:
    """A spreadsheet rounds numbers, and an editor changes line ends and trims, with no one meaning an edit."""
    cell_type = COLUMNS[name].cell_type
    if cell_type in ("text", "name"):
        return (value or "").strip().splitlines() == (exported or "").strip().splitlines()
    if value is None or exported is None or cell_type == "flag":
        return bool(value == exported)
    if cell_type == "moment":
        return bool(abs(value - exported) < 1)
    if isinstance(cell, str) and "E" in cell:
        return math.isclose(value, exported, rel_tol=5e-3)
    return value == exported or (cell_type == "amount" and math.isclose(value, exported, rel_tol=1e-8, abs_tol=1e-9))


def _edited(trace: Trace, edits: Mapping[str, Any], features: PromptFeatures) -> Trace:
    document = msgspec.json.decode(msgspec.json.encode(trace))
    for name, value in edits.items():
        column = COLUMNS[name]
        part = document[column.part] if column.part else document
        if part is None:
            raise RowError(f"{name} cannot be set, because this trace has no {column.part}")
        if value is None:
            del part[column.field]
        elif name == "prompt":
            document["prompt"] = msgspec.to_builtins([Message("user", value)])
            document["features"] = msgspec.to_builtins(features.of(value, trace.model or ""))
        elif name == "answer":
            document["answer"] = msgspec.to_builtins(Message("assistant", value))
        else:
            part[column.field] = value
    if "model" in edits:
        document["tag"] = None
    try:
        return msgspec.convert(document, Trace)
    except msgspec.ValidationError as error:
        raise RowError(f"the edit to {', '.join(edits)} is not valid ({error})") from None
