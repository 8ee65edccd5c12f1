"""Reads a node's reply to a batch of texts, and checks the vectors in it."""

import asyncio
import io
from collections.abc import Sequence
from typing import Annotated

import aiohttp
import msgspec
import numpy as np
from msgspec import Meta, Raw

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_proxy.backends.faults import BadAnswer, NodeFault
from lmedge_proxy.backends.interface import MOST_DIMENSIONS, NUMBERS_AT_ONCE, Vectors
from lmedge_proxy.backends.watchdog import Watchdog

_BYTES_PER_NUMBER = 32
_OTHER_BYTES = 2**16
_LARGEST_NUMBER = float(np.finfo(np.float32).max)
_VECTOR = msgspec.json.Decoder(Annotated[list[float], Meta(min_length=1, max_length=MOST_DIMENSIONS)])


async def read_reply(node: str, response: aiohttp.ClientResponse, count: int, watchdog: Watchdog) -> bytes:
    received, commas = io.BytesIO(), 0
    most_bytes = count * MOST_DIMENSIONS * _BYTES_PER_NUMBER + _OTHER_BYTES
    while data := await watchdog.guard(response.content.readany()):
        received.write(data)
        # Numbers are counted as well as bytes, since a decoded number takes many times the room of its text.
        commas += data.count(b",")
        if max(received.tell(), commas * _BYTES_PER_NUMBER) > most_bytes:
            raise NodeFault(node, f"sent more than {count} embeddings could take")
    return received.getvalue()


async def checked_vectors(node: str, rows: Sequence[Raw], request: EmbeddingRequest) -> Vectors:
    if len(rows) != len(request.texts):
        raise BadAnswer(node, f"sent {len(rows)} embeddings for {len(request.texts)} inputs")
    dimensions = request.dimensions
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
        # Only recent versions of Ollama can be trusted with `dimensions`. This is what they do with it.
        kept = vectors[:, :dimensions]
        unit = kept / np.maximum(np.linalg.norm(kept, axis=1, keepdims=True), 1e-12)
        vectors = unit.astype(np.float32).astype(np.float64)
    return vectors
