"""Runs one batch of texts through one node's /api/embed, and checks what comes back."""

import asyncio
import io
from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import BadAnswer, NodeFault
from lmedge_proxy.backends.interface import MOST_DIMENSIONS, NUMBERS_AT_ONCE, Embedded, Vectors
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.backends.transport import Transport
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_router.embedding.windows import Window

_BYTES_PER_NUMBER = 32
_OTHER_BYTES = 2**16
_LARGEST_NUMBER = float(np.finfo(np.float32).max)


class _Reply(Struct):
    embeddings: list[Raw] | None
    prompt_eval_count: Annotated[int, Meta(ge=0, lt=2**31)] = 0
    load_duration: Annotated[float, Meta(ge=0, le=1e18)] = 0
    total_duration: Annotated[float, Meta(ge=0, le=1e18)] = 0


_REPLY = msgspec.json.Decoder(_Reply)
_VECTOR = msgspec.json.Decoder(Annotated[list[float], Meta(min_length=1, max_length=MOST_DIMENSIONS)])


def embed_body(request: EmbeddingRequest, tag: Tag, window: Window) -> bytes:
    options = ({"num_batch": window.tokens} if window.widened else {}) | request.options
    options.pop("num_ctx", None)
    if window.pinned:
        options["num_ctx"] = window.tokens
    optional = {"dimensions": request.dimensions, "keep_alive": request.keep_alive, "options": options or None}
    given = {name: value for name, value in optional.items() if value is not None}
    return msgspec.json.encode({"model": tag.name, "input": request.texts, "truncate": request.truncate, **given})


async def embed(http: Transport, request: EmbeddingRequest, body: bytes, watchdog: Watchdog) -> Embedded:
    node, count, received, commas = http.node, len(request.texts), io.BytesIO(), 0
    most_bytes = count * MOST_DIMENSIONS * _BYTES_PER_NUMBER + _OTHER_BYTES
    async with http.posting("/api/embed", body, watchdog, classify) as response:
        while data := await watchdog.guard(response.content.readany()):
            received.write(data)
            # Numbers are counted as well as bytes, since a decoded number takes many times the room of its text.
            commas += data.count(b",")
            if max(received.tell(), commas * _BYTES_PER_NUMBER) > most_bytes:
                raise NodeFault(node.name, f"sent more than {count} embeddings could take")
    try:
        reply = _REPLY.decode(received.getvalue())
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise NodeFault(node.name, "did not answer /api/embed as Ollama does") from None
    if len(rows := reply.embeddings or []) != count:
        raise BadAnswer(node.name, f"sent {len(rows)} embeddings for {count} inputs")
    timings = Timings(reply.prompt_eval_count, load_s=reply.load_duration / 1e9, total_s=reply.total_duration / 1e9)
    return Embedded(await _vectors(node.name, rows, request.dimensions), timings)


async def _vectors(node: str, rows: Sequence[Raw], dimensions: int | None) -> Vectors:
    vectors, unbroken = np.empty((0, 0)), 0
    for index, row in enumerate(rows):
        try:
            numbers = _VECTOR.decode(row)
        except msgspec.DecodeError:
            raise BadAnswer(node, f"sent an embedding that is not 1 to {MOST_DIMENSIONS} numbers") from None
        if not index:
            vectors = np.empty((len(rows), len(numbers)))
        elif len(numbers) != vectors.shape[1]:
            raise BadAnswer(node, f"sent embeddings of both {vectors.shape[1]} and {len(numbers)} numbers")
        vectors[index] = numbers
        if (unbroken := unbroken + len(numbers)) >= NUMBERS_AT_ONCE:
            unbroken = 0
            await asyncio.sleep(0)
    if np.abs(vectors).max(initial=0) > _LARGEST_NUMBER:
        raise BadAnswer(node, "sent an embedding with a number that is out of range")
    if dimensions and vectors.shape[1] > dimensions:
        # Older versions of Ollama ignore `dimensions`. This is what newer ones do with it.
        kept = vectors[:, :dimensions]
        unit = kept / np.maximum(np.linalg.norm(kept, axis=1, keepdims=True), 1e-12)
        vectors = unit.astype(np.float32).astype(np.float64)
    return vectors
