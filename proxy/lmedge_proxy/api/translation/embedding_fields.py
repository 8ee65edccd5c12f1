"""What the dialects' bodies for embeddings have in common, going in and coming out."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, ClassVar

import msgspec
from msgspec import Meta

from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields
from lmedge_proxy.api.bodies.spellings import Fields
from lmedge_proxy.backends.interface import MOST_DIMENSIONS
from lmedge_proxy.errors import invalid, unsupported

_NO_TOKENS = (
    "input holds token ids, which mean nothing to another model's tokenizer: send text. "
    "With LangChain's OpenAIEmbeddings, set check_embedding_ctx_length=False."
)


class EmbeddingFields(Fields, kw_only=True):
    HARMLESS: ClassVar[frozenset[str] | None] = frozenset({"user", "metadata", "stream"})

    model: Name | None = None
    dimensions: Annotated[int, Meta(le=MOST_DIMENSIONS)] | None = None
    lmedge: PreferenceFields | None = None

    @property
    def width(self) -> int | None:
        """As in Ollama, `dimensions` of 0 or less means all of them."""
        return max(self.dimensions or 0, 0) or None


def read_model(name: str | None) -> str:
    if not name:
        raise invalid("model", "is required: name an embedding model")
    return name


def read_texts(given: str | list[Any] | None) -> tuple[str, ...]:
    if not isinstance(given, list):
        return (given,) if given else ()
    if given and type(given[0]) in (int, list):
        first = given[0][0] if isinstance(given[0], list) and given[0] else given[0]
        if type(first) is int:
            raise unsupported("input", _NO_TOKENS)
    allowance().count("input", len(given), "texts", "inputs")
    for index, text in enumerate(given):
        if not isinstance(text, str):
            raise invalid(f"input[{index}]", "must be a string")
    return tuple(given)


def with_long_list(name: str, steps: Iterable[list[Any]], others: dict[str, Any]) -> Iterator[bytes]:
    """A JSON object in parts: the fields in `others`, and then the list `name`, whose items come some at a time."""
    yield msgspec.json.encode(others | {name: []}).removesuffix(b"]}")
    for number, items in enumerate(steps):
        yield (b"," if number else b"") + msgspec.json.encode(items)[1:-1]
    yield b"]}"
