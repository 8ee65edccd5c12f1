"""The neutral request for embeddings."""

from typing import Any

from msgspec import Struct, field

from lmedge_predictors.request import Preferences


class EmbeddingRequest(Struct, frozen=True):
    model: str
    texts: tuple[str, ...]  # with none, the model is only loaded
    dimensions: int | None = None
    truncate: bool | None = None  # None leaves it to routing.embedding_overflow
    options: dict[str, Any] = field(default_factory=dict)  # by Ollama's names
    keep_alive: float | str | None = None
    preferences: Preferences = field(default_factory=Preferences)
    cuts_by_default: bool = False  # as Ollama's own routes do, where neither `truncate` nor the setting is given
    notes: tuple[str, ...] = ()  # what its dialect dropped or changed
