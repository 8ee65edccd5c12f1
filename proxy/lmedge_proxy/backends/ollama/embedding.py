"""Runs one batch of texts through one node's /api/embed, and checks what comes back."""

import msgspec
from msgspec import Raw, Struct

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NodeFault
from lmedge_proxy.backends.interface import Embedded
from lmedge_proxy.backends.lines import Count, Duration
from lmedge_proxy.backends.ollama.errors import classify
from lmedge_proxy.backends.transport import Transport
from lmedge_proxy.backends.vectors import checked_vectors, read_reply
from lmedge_proxy.backends.watchdog import Watchdog
from lmedge_router.embedding.windows import Window


class _Reply(Struct):
    embeddings: list[Raw] | None
    prompt_eval_count: Count = 0
    load_duration: Duration = 0
    total_duration: Duration = 0


_REPLY = msgspec.json.Decoder(_Reply)


def embed_body(request: EmbeddingRequest, tag: Tag, window: Window) -> bytes:
    options = ({"num_batch": window.tokens} if window.widened else {}) | request.options
    options.pop("num_ctx", None)
    if window.pinned:
        options["num_ctx"] = window.tokens
    optional = {"dimensions": request.dimensions, "keep_alive": request.keep_alive, "options": options or None}
    given = {name: value for name, value in optional.items() if value is not None}
    return msgspec.json.encode({"model": tag.name, "input": request.texts, "truncate": request.truncate, **given})


async def embed(http: Transport, request: EmbeddingRequest, body: bytes, watchdog: Watchdog) -> Embedded:
    node = http.node
    async with http.posting("/api/embed", body, watchdog, classify) as response:
        received = await read_reply(node.name, response, len(request.texts), watchdog)
    try:
        reply = _REPLY.decode(received)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise NodeFault(node.name, "did not answer /api/embed as Ollama does") from None
    timings = Timings(reply.prompt_eval_count, load_s=reply.load_duration / 1e9, total_s=reply.total_duration / 1e9)
    return Embedded(await checked_vectors(node.name, reply.embeddings or [], request), timings)
