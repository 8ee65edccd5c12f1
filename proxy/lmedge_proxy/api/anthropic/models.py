"""The model list in Anthropic's shape, with the same entries as OpenAI's."""

from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any

from msgspec import Meta, Struct

from lmedge_proxy.api.bodies.decoding import convert
from lmedge_proxy.api.openai import models as openai_models
from lmedge_proxy.errors import invalid, shown
from lmedge_proxy.lifecycle.allowed_models import AllowedModels


class _Query(Struct):
    limit: Annotated[int, Meta(ge=1)] | None = None
    after_id: str | None = None
    before_id: str | None = None


def model_page(allowed: AllowedModels, given: Mapping[str, str], lifecycles: Collection[str]) -> dict[str, Any]:
    query = convert(dict(given), _Query, "")
    entries = openai_models.model_list(allowed)["data"] if not lifecycles or "active" in lifecycles else []
    ids = [entry["id"] for entry in entries]
    start = _place(ids, query.after_id, "after_id") + 1 if query.after_id else 0
    entries = entries[start : _place(ids, query.before_id, "before_id") if query.before_id else None]
    limit = query.limit or len(entries)
    page = [*map(_model, entries[-limit:] if query.before_id else entries[:limit])]
    first, last = (page[0]["id"], page[-1]["id"]) if page else (None, None)
    return {"data": page, "has_more": len(page) < len(entries), "first_id": first, "last_id": last}


def one_model(allowed: AllowedModels, name: str) -> dict[str, Any]:
    return _model(openai_models.one_model(allowed, name))


def _place(ids: list[str], wanted: str, param: str) -> int:
    if wanted not in ids:
        raise invalid(param, f"is {shown(wanted)}, which is not in the list")
    return ids.index(wanted)


def _model(entry: dict[str, Any]) -> dict[str, Any]:
    name, created = entry["id"], datetime.fromtimestamp(max(entry["created"], 0), UTC)
    return {"type": "model", "id": name, "display_name": name, "created_at": created, "lifecycle": "active"}
