"""Reads LM Studio's own listings, which say far more than its /v1/models."""

import re
from collections.abc import Iterator

from lmedge_config.model_names import parameters_in
from lmedge_proxy.backends.openai.listing import Listed, field, text, texts
from lmedge_proxy.backends.openai.models import Model, positive_int


def models_from(entry: Listed) -> Iterator[Model]:
    """From /api/v1/models. A model that is loaded is addressed by the id of each instance, as its owner may name it."""
    instances = found if isinstance(found := entry.get("loaded_instances"), list) else []
    key, size = text(entry, "key"), text(entry, "params_string")
    for instance in instances or [None]:
        yield Model(
            id=text(instance, "id") or key,
            file=key,
            version=f"{key} {positive_int(entry.get('size_bytes'))}",
            # The count is rounded, and for a mixture such as 8x7B it is no count at all.
            parameters=0 if re.search(r"\dx", size) else min(parameters_in(size) or 0, 1e14),
            file_bytes=positive_int(entry.get("size_bytes")),
            quantization=text(entry, "quantization", "name")[:32],
            architecture=text(entry, "architecture"),
            trained_window=positive_int(entry.get("max_context_length")),
            window=positive_int(field(instance, "config", "context_length")),
            slots=positive_int(field(instance, "config", "parallel")),
            embeds=entry.get("type") == "embedding",
            tools=field(entry, "capabilities", "trained_for_tool_use") is True,
            vision=field(entry, "capabilities", "vision") is True,
            thinks=bool(set(texts(entry, "capabilities", "reasoning", "allowed_options")) - {"off"}) or None,
            # Only the models of its own catalogue have variants, and those are chat models under a short name.
            is_chat=bool(entry.get("variants")),
            is_loaded=instance is not None,
            may_truncate=True,
        )


def model_from_older(entry: Listed) -> Model:
    """From /api/v0/models, which is all that versions before 0.4.0 have."""
    return Model(
        id=text(entry, "id"),
        quantization=text(entry, "quantization")[:32],
        architecture=text(entry, "arch"),
        trained_window=positive_int(entry.get("max_context_length")),
        window=positive_int(entry.get("loaded_context_length")),
        embeds=entry.get("type") == "embeddings",
        tools="tool_use" in texts(entry, "capabilities"),
        vision=entry.get("type") == "vlm",
        is_loaded=entry.get("state") == "loaded",
        may_truncate=True,
    )
