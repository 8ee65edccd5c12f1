"""POST /v1/embeddings, in and out."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_proxy.api.bodies.decoding import Name, PreferenceFields, decode_body, read_preferences
from lmedge_proxy.api.embedding import EmbeddingCall, Embeddings
from lmedge_proxy.api.translation.embedding_fields import read_model, read_texts, with_long_list
from lmedge_proxy.errors import invalid
from lmedge_proxy.ollama.embedding import MOST_DIMENSIONS


class _Body(Struct):
    input: str | list[Any]
    model: Name | None = None
    dimensions: Annotated[int, Meta(ge=1, le=MOST_DIMENSIONS)] | None = None
    encoding_format: Literal["float", "base64", ""] | None = None
    user: Any = None
    lmedge: PreferenceFields | None = None


def read_embeddings(raw: bytes, headers: Mapping[str, str]) -> EmbeddingCall:
    body = decode_body(raw, _Body)
    if not (texts := read_texts(body.input)):
        raise invalid("input", "must not be empty")
    preferences = read_preferences(body.lmedge, headers, body.user)
    request = EmbeddingRequest(read_model(body.model), texts, body.dimensions, preferences=preferences)
    return EmbeddingCall(request, partial(_write, as_base64=body.encoding_format == "base64"))


def _write(embeddings: Embeddings, as_base64: bool) -> Iterator[bytes]:
    places = itertools.count()
    # msgspec writes bytes as base64.
    steps = (map(bytes, rows.astype("<f4")) if as_base64 else rows.tolist() for rows in embeddings.in_steps())
    data = ([{"object": "embedding", "index": next(places), "embedding": row} for row in rows] for rows in steps)
    usage = {"prompt_tokens": embeddings.tokens, "total_tokens": embeddings.tokens}
    others = {"object": "list", "model": embeddings.report.model, "usage": usage, "lmedge": embeddings.report}
    return with_long_list("data", data, others)
