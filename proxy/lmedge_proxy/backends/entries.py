"""A model as clients of /api/tags, /api/ps and /api/show see it."""

from datetime import UTC, datetime

import msgspec
from msgspec import Struct, field

from lmedge_predictors.tag import Tag

# The format and family under which LMEdge lists `auto` and its relatives.
ROUTED = "lmedge"
# The end of the year 9999, past which no date can be written.
_LAST_TIMESTAMP = 253_402_300_799
# Ollama writes a distant date for a model that it will not unload.
_NO_EXPIRY = "2300-01-01T00:00:00Z"
# Other servers do not date their models, and clients would show 1970.
_STARTED_AT = datetime.now(UTC).isoformat()


class Details(Struct, frozen=True):
    parent_model: str = ""
    format: str = ""
    family: str = ""
    families: tuple[str, ...] | None = None
    parameter_size: str = ""
    quantization_level: str = ""
    context_length: int = 0
    embedding_length: int = 0


class Entry(Struct, frozen=True):
    name: str
    digest: str = ""
    size: int = 0
    size_vram: int = 0
    context_length: int = 0
    modified_at: str = ""
    expires_at: str = ""
    remote_host: str = ""
    remote_model: str = ""
    details: Details = field(default_factory=Details)
    capabilities: tuple[str, ...] | None = None


def timestamp(text: str) -> int:
    try:
        return min(max(int(datetime.fromisoformat(text).timestamp()), 0), _LAST_TIMESTAMP)
    except (ValueError, OverflowError, OSError):
        return 0


def entry_for(tag: Tag, window: int) -> Entry:
    """The entry that Ollama would list for a model on another kind of server."""
    size = f"{tag.billions:.1f}B" if tag.billions >= 1 else f"{tag.parameters / 1e6:.0f}M"
    family = tag.architecture or "unknown"
    details = Details("", "", family, (family,), size, tag.quantization or "unknown", window)
    return Entry(
        tag.name,
        tag.digest,
        tag.file_bytes,
        context_length=window,
        modified_at=_STARTED_AT,
        expires_at=_NO_EXPIRY,
        details=details,
    )


def description_of(tag: Tag, window: int) -> bytes:
    """Clients find the context length by way of the architecture's name."""
    details = entry_for(tag, window).details
    info = {
        "general.architecture": details.family,
        "general.parameter_count": round(tag.parameters),
        f"{details.family}.context_length": window,
    }
    shown = {"modelfile": "", "template": "{{ .Prompt }}", "details": details, "model_info": info}
    modified_at = datetime.fromtimestamp(tag.modified_at, UTC)
    return msgspec.json.encode(shown | {"capabilities": sorted(tag.capabilities), "modified_at": modified_at})
