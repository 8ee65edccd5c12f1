"""Runs one batch of texts through one node's /v1/embeddings."""

from collections.abc import Sequence

import msgspec
from msgspec import Raw, Struct

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_proxy.backends.faults import BadAnswer, NodeFault
from lmedge_proxy.backends.interface import Embedded
from lmedge_proxy.backends.lines import Count
from lmedge_proxy.backends.openai.errors import classify
from lmedge_proxy.backends.transport import Transport
from lmedge_proxy.backends.vectors import checked_vectors, read_reply
from lmedge_proxy.backends.watchdog import Watchdog


class _Row(Struct):
    embedding: Raw
    index: int | None = None


class _Usage(Struct):
    prompt_tokens: Count | None = None


class _Reply(Struct):
    data: list[_Row]
    usage: _Usage | None = None


_REPLY = msgspec.json.Decoder(_Reply)


async def embed(http: Transport, request: EmbeddingRequest, model: str, watchdog: Watchdog) -> Embedded:
    """`dimensions` is not sent, since one server ignores it and another refuses it. The vectors are cut here."""
    node, body = (
        http.node.name,
        msgspec.json.encode({"model": model, "input": request.texts, "encoding_format": "float"}),
    )
    async with http.posting("/v1/embeddings", body, watchdog, classify) as response:
        received = await read_reply(node, response, len(request.texts), watchdog)
    try:
        reply = _REPLY.decode(received)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise NodeFault(node, "did not answer /v1/embeddings as an OpenAI-compatible server does") from None
    vectors = await checked_vectors(node, _in_order(node, reply.data), request)
    return Embedded(vectors, Timings((reply.usage and reply.usage.prompt_tokens) or 0))


def _in_order(node: str, rows: Sequence[_Row]) -> list[Raw]:
    placed = {place if row.index is None else row.index: row.embedding for place, row in enumerate(rows)}
    if placed.keys() != set(range(len(rows))):
        raise BadAnswer(node, "sent embeddings whose indexes do not match the inputs")
    return [placed[index] for index in range(len(rows))]
