"""The fields that chat completions, text completions and responses all have."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from lmedge_proxy.api.bodies.notes import note
from lmedge_proxy.api.openai.choices import MOST_CHOICES
from lmedge_proxy.api.translation import common_fields
from lmedge_proxy.api.translation.common_fields import CommonFields
from lmedge_proxy.errors import invalid, unsupported

TopLogprobs = Annotated[int, Meta(ge=0, le=20)]
STRICT = common_fields.STRICT | {"temperature", "top_p"}


class _StreamOptions(Struct):
    include_usage: bool | None = None


class SharedFields(CommonFields, kw_only=True):
    stream_options: _StreamOptions | None = None
    n: Annotated[int, Meta(ge=0)] | None = None
    user: Any = None
    safety_identifier: Any = None
    moderation: Any = None

    def __post_init__(self) -> None:
        if self.moderation:
            raise unsupported("moderation", "moderation is not supported: nothing here checks prompts or answers.")
        if self.choices > MOST_CHOICES:
            raise invalid("n", f"must be at most {MOST_CHOICES}")

    @property
    def choices(self) -> int:
        """Clients in Go send 0 when `n` is not set."""
        return self.n or 1

    @property
    def wants_usage(self) -> bool:
        return bool(self.stream_options and self.stream_options.include_usage)


def read_top_logprobs(wanted: bool | None, count: int | None) -> int | None:
    if count and not wanted:
        note("top_logprobs was ignored, because logprobs is not true.")
    return (count or 0) if wanted else None
