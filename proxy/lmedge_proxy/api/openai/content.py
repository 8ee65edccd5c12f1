"""The content of a message in OpenAI's dialects. Clients mix up the parts of chats and responses, so both are read."""

from typing import Any, ClassVar

from msgspec import Struct

from lmedge_proxy.api.bodies.decoding import convert, word
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.api.translation.images import read_image
from lmedge_proxy.api.translation.parts import Parts
from lmedge_proxy.errors import invalid, shown, unsupported

_TEXTS = ("", "text", "input_text", "output_text", "summary_text", "reasoning_text", "refusal")
_IMAGES = ("image_url", "input_image")


class _ImageUrl(Struct):
    url: str = ""


class _Part(Fields):
    STRICT: ClassVar[frozenset[str] | None] = frozenset({"text"})

    text: str | None = None
    refusal: str | None = None
    image_url: str | _ImageUrl | None = None
    file_id: Any = None


class _Kind(Struct):
    type: Any = None


def kind_of(value: object) -> str:
    """The `type` of a part, an item or a tool, or "" if it has none."""
    return word(convert(value, _Kind, "").type) if isinstance(value, dict) else ""


def read_content(content: object, param: str, is_newest: bool = False) -> Parts:
    if is_newest and content is None:
        raise invalid(param, "is required")
    parts = Parts(is_newest)
    for index, given in enumerate(parts.add_content(content, param, "parts")):
        if isinstance(given, str):
            parts.texts.append(given)
        elif given is not None:
            with parts.reading(kind := kind_of(given)):
                _add(parts, kind, given, f"{param}[{index}]")
    return parts


def _add(parts: Parts, kind: str, given: object, param: str) -> None:
    if kind not in (*_TEXTS, *_IMAGES):
        raise unsupported(f"{param}.type", f"{param} has the type {shown(kind)}. Only text and images are supported.")
    part = convert(given, _Part, param)
    if kind in _TEXTS:
        if not kind and part.text is None:
            raise invalid(f"{param}.type", "is required")
        parts.add_text(part.refusal if part.text is None else part.text)
    elif part.image_url:
        url = part.image_url if isinstance(part.image_url, str) else part.image_url.url
        parts.images.append(read_image(url, f"{param}.image_url"))
    elif part.file_id:
        message = f"{param}.file_id is not supported: LMEdge stores no files. Send a data URL in image_url."
        raise unsupported(f"{param}.file_id", message)
    else:
        raise invalid(f"{param}.image_url", "is required")
