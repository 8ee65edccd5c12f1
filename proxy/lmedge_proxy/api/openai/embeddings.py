"""POST /v1/embeddings, in and out."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_proxy.api.bodies.decoding import Name, decode_body, read_preferences, word
from lmedge_proxy.api.bodies.notes import notes, taking_notes
from lmedge_proxy.api.embedding import EmbeddingCall, Embeddings
from lmedge_proxy.api.translation.embedding_fields import EmbeddingFields, read_model, read_texts, with_long_list
from lmedge_proxy.errors import invalid


class _Body(EmbeddingFields, kw_only=True):
    STRICT: ClassVar[frozenset[str] | None] = frozenset({"model", "input", "dimensions", "encoding_format", "lmedge"})

    input: str | list[Any]
    encoding_format: Name | None = None
    user: Any = None


@taking_notes
def read_embeddings(raw: bytes, headers: Mapping[str, str]) -> EmbeddingCall:
    body = decode_body(raw, _Body)
    if not (texts := read_texts(body.input)):
        raise invalid("input", "must not be empty")
    if (encoding := word(body.encoding_format)) not in ("", "float", "base64"):
        raise invalid("encoding_format", 'must be "float" or "base64"')
    preferences = read_preferences(body.lmedge, headers, body.user)
    request = EmbeddingRequest(read_model(body.model), texts, body.width, preferences=preferences, notes=notes())
    return EmbeddingCall(request, partial(_write, as_base64=encoding == "base64"))


def _write(embeddings: Embeddings, as_base64: bool) -> Iterator[bytes]:
    places = itertools.count()
    # msgspec writes bytes as base64.
    steps = (map(bytes, rows.astype("<f4")) if as_base64 else rows.tolist() for rows in embeddings.in_steps())
    data = ([{"object": "embedding", "index": next(places), "embedding": row} for row in rows] for rows in steps)
    usage = {"prompt_tokens": embeddings.tokens, "total_tokens": embeddings.tokens}
    others = {"object": "list", "model": embeddings.report.model, "usage": usage, "lmedge": embeddings.report}
    return with_long_list("data", data, others)
