"""A model as clients of /api/tags and /api/ps see it."""

from datetime import datetime

from msgspec import Struct, field

# The format and family under which LMEdge lists `auto` and its relatives.
ROUTED = "lmedge"
# The end of the year 9999, past which no date can be written.
_LAST_TIMESTAMP = 253_402_300_799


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
