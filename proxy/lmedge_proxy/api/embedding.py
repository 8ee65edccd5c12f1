"""Has a request for embeddings answered, in pieces if it is large, and sends the vectors in their order."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.side_by_side import side_by_side
from lmedge_proxy.backends.interface import NUMBERS_AT_ONCE, Vectors
from lmedge_proxy.embedding.lifecycle import EmbeddingJob
from lmedge_proxy.embedding.pieces import Piece, pieces_of
from lmedge_proxy.embedding.summary import report, sum_up
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Report
from lmedge_proxy.registry.trace import Batch, Trace
from lmedge_router.embedding.plan import LOOKAHEAD

# The vectors may take this share of limits.buffer_mb. The rest is left for the request's own body.
_LARGEST_SHARE = 0.6
_WRITE_BYTES = 2**18


class Embeddings(NamedTuple):
    blocks: Sequence[Vectors]  # in the order of the inputs
    tokens: int
    load_s: float
    report: Report

    def in_steps(self) -> Iterator[Vectors]:
        """The vectors, as many at a time as can be encoded without holding up other requests."""
        for block in self.blocks:
            rows = NUMBERS_AT_ONCE // max(block.shape[1], 1)
            yield from (block[first : first + rows] for first in range(0, len(block), rows))


class EmbeddingCall(NamedTuple):
    request: EmbeddingRequest
    write: Callable[[Embeddings], Iterable[bytes]]


async def admitted(exchange: Exchange, request: EmbeddingRequest) -> EmbeddingJob:
    exchange.tracer.admitted_batch(request.model, Batch(len(request.texts)), request.texts)
    return await exchange.proxy.embeddings.admit(exchange.accept(request), exchange.tracer, exchange.caller.client)


async def embed(exchange: Exchange, call: EmbeddingCall) -> None:
    proxy, trace = exchange.proxy, exchange.tracer.trace
    job = await admitted(exchange, call.request)
    trace.notes = job.notes
    nodes = proxy.embeddings.nodes_for(job)
    pieces = pieces_of(call.request.texts, job.tag, nodes)
    first = next(pieces)
    with ExitStack() as held:
        if len(first.texts) == len(call.request.texts):
            blocks, traces = [(await proxy.embeddings.embed(job, first, exchange.tracer)).vectors], [trace]
        else:
            # Enough pieces are queued for the plan to see whether a slow node would help, but too few to fill the
            # buffer.
            at_once = len(nodes) + min(LOOKAHEAD, proxy.settings.limits.waiting // 4)
            at_once = await exchange.parts_at_once(at_once)
            blocks, traces = await _in_pieces(exchange, job, itertools.chain([first], pieces), at_once, held)
        observed = trace.observations
        embeddings = Embeddings(blocks, observed.prompt_tokens or 0, observed.load_s or 0, report(trace, traces))
        await _send(exchange, call.write(embeddings))


async def _in_pieces(
    exchange: Exchange, job: EmbeddingJob, pieces: Iterator[Piece], at_once: int, held: ExitStack
) -> tuple[list[Vectors], list[Trace]]:
    whole, began, numbered = exchange.tracer.trace, time.monotonic(), enumerate(pieces, 1)
    blocks: dict[int, Vectors] = {}
    traces: list[Trace] = []

    async def work(_: int) -> None:
        for number, piece in numbered:
            with exchange.part(number) as tracer:
                tracer.admitted_batch(job.request.model, Batch(len(piece.texts), part_of=whole.id, first=piece.first))
                traces.append(tracer.trace)
                blocks[number] = (await exchange.proxy.embeddings.embed(job, piece, tracer)).vectors
            if len(blocks) == 1:
                _reserve(exchange, len(job.request.texts), blocks[number][0].nbytes, held)

    try:
        await side_by_side(work, at_once)
    finally:
        sum_up(whole, traces)
        whole.observations.time_s = round(max(time.monotonic() - began - whole.observations.wait_s, 0), 6)
    whole.outcome = "ok"
    if whole.batch and len(whole.batch.by_node) > 1:
        shares = ", ".join(f"{inputs} on {node}" for node, inputs in whole.batch.by_node.items())
        job.notes.append(f"The inputs were spread over nodes: {shares}.")
    return [blocks[number] for number in sorted(blocks)], traces


def _reserve(exchange: Exchange, inputs: int, vector_bytes: int, held: ExitStack) -> None:
    """A small body can ask for a great many numbers, and all are held until the last has come."""
    limits = exchange.proxy.settings.limits
    if inputs > (most := int(_LARGEST_SHARE * limits.buffer_mb * 1e6 / vector_bytes)):
        message = f"input has more than the {most:,} texts whose vectors can be held at once (limits.buffer_mb)."
        raise RequestError(400, "limit_exceeded", message, param="input")
    held.enter_context(exchange.proxy.intake.reserved(inputs * vector_bytes, limits))


async def _send(exchange: Exchange, parts: Iterable[bytes]) -> None:
    connection, unsent = exchange.connection, b""
    for part in parts:
        if len(unsent) >= _WRITE_BYTES:
            if not connection.started:
                await connection.start(200, {"content-type": "application/json", **exchange.placed_headers})
            await connection.write(unsent)
            unsent = b""
            # A write that finds room does not let other tasks run.
            await asyncio.sleep(0)
        unsent += part
    if connection.started:
        await connection.write(unsent, more=False)
    else:
        await connection.send_json(200, unsent, exchange.placed_headers)
