"""Handles /api/embed. A vector depends on the weights and the text, and means nothing."""

import asyncio
import random
import time

import numpy as np
from aiohttp import web

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.prompt_text import count_tokens
from lmedge_lab.standin.bodies import EmbedBody, as_shape, read_object
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.script import Fault, Hold, Replay
from lmedge_lab.standin.wire import RefusalError, json_response, unless_empty

_DEFAULT_BATCH_TOKENS = 2048


async def serve_embedding(node: Node, request: web.Request) -> web.Response:
    arrived_ns = time.perf_counter_ns()
    node.embedding_requests.append(sent := await read_object(request))
    body = as_shape(sent, EmbedBody)
    item = node.pending_embeddings.popleft() if node.pending_embeddings else None
    if isinstance(item, Replay):
        return web.Response(status=item.status, headers=item.headers, body=b"".join(item.chunks))
    tag = node.library.find(body.model, missing='model "{}" not found, try pulling it first').tag
    async with node.runner_for(tag, body) as runner:
        load_ns = time.perf_counter_ns() - arrived_ns
        if not body.input:
            return json_response({"model": body.model, "embeddings": []})
        if "embedding" not in tag.capabilities:
            raise RefusalError(501, "This server does not support embeddings. Start it with `--embeddings`")
        texts = [body.input] if isinstance(body.input, str) else body.input
        counts = [count_tokens(len(text), node.chars_per_token) for text in texts]
        room = min(runner.setup.window, runner.setup.options.get("num_batch", _DEFAULT_BATCH_TOKENS))
        if not body.truncate and max(counts) > room:
            raise RefusalError(400, "the input length exceeds the context length")
        tokens = sum(min(count, room) for count in counts)
        async with runner.slots:
            await _interrupt(item, request)
            await asyncio.sleep(node.device.prefill_s(tag.parameters, tokens) * node.time_scale)

    kept = (
        text if n <= room else text[: int(room * node.chars_per_token)] for text, n in zip(texts, counts, strict=True)
    )
    vectors = [unit_vector(tag, text, body.dimensions) for text in kept]
    total_ns = time.perf_counter_ns() - arrived_ns
    timings = unless_empty(total_duration=total_ns, load_duration=load_ns, prompt_eval_count=tokens)
    return json_response({"model": body.model, "embeddings": vectors, **timings})


def unit_vector(tag: SimulatedTag, text: str, dimensions: int = 0) -> list[float]:
    seed = random.Random(f"{tag.weights_name}\n{text}").getrandbits(64)
    vector = np.random.default_rng(seed).standard_normal(dimensions if 0 < dimensions < tag.width else tag.width)
    numbers: list[float] = (vector / np.linalg.norm(vector)).round(8).tolist()
    return numbers


async def _interrupt(item: Hold | Fault | None, request: web.Request) -> None:
    if isinstance(item, Hold):
        await item.pause()
    elif item and item.kind == "hang":
        await asyncio.Event().wait()
    elif item:
        if item.kind == "disconnect" and request.transport:
            request.transport.abort()
        raise RefusalError(item.status, item.message)
