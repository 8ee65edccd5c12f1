"""Reads /v1/models. Only an id can be relied on, but many servers add the same few fields."""

from typing import Any

from msgspec import Struct

from lmedge_proxy.backends.entries import ROUTED
from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.backends.openai.models import Model, positive_int
from lmedge_proxy.backends.transport import Transport, decoded

Listed = dict[str, Any]


class _Listing(Struct):
    data: list[Listed] | None


async def listed_models(http: Transport) -> list[Listed]:
    entries = decoded(await http.ask("/v1/models"), _Listing, "/v1/models", "an OpenAI-compatible server").data or []
    if any(entry.get("owned_by") == ROUTED for entry in entries):
        raise NoAnswer("is LMEdge, not a model server: name the server itself with --node or nodes")
    return [entry for entry in entries if text(entry, "id").strip()]


def is_owned_by(entries: list[Listed], owner: str) -> bool:
    return any(entry.get("owned_by") == owner for entry in entries)


def field(value: Any, *path: str) -> Any:
    """What lies at the path through nested objects, or None."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def text(value: Any, *path: str) -> str:
    return found if isinstance(found := field(value, *path), str) else ""


def texts(value: Any, *path: str) -> list[str]:
    return [each for each in found if isinstance(each, str)] if isinstance(found := field(value, *path), list) else []


def model_from(entry: Listed) -> Model:
    windows = (entry.get(key) for key in ("max_model_len", "context_length", "context_window"))
    declared = texts(entry, "capabilities") + texts(entry, "supported_parameters")
    return Model(
        id=entry["id"],
        window=next(filter(None, map(positive_int, windows)), 0),
        tools=field(entry, "capabilities", "function_calling") is True or "tools" in declared,
        vision=field(entry, "capabilities", "vision") is True
        or "image" in texts(entry, "architecture", "input_modalities"),
        may_truncate=True,
    )
