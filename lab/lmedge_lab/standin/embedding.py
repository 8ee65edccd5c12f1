"""Handles /api/embed. A vector depends on the weights and the text, and means nothing."""

import asyncio
import math
import random
import time

from aiohttp import web

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.prompt_text import count_tokens
from lmedge_lab.standin.bodies import EmbedBody, as_shape, read_object
from lmedge_lab.standin.node import Node
from lmedge_lab.standin.wire import RefusalError, json_response, unless_empty


async def serve_embedding(node: Node, request: web.Request) -> web.Response:
    arrived_ns = time.perf_counter_ns()
    body = as_shape(await read_object(request), EmbedBody)
    tag = node.library.find(body.model, missing='model "{}" not found, try pulling it first').tag
    async with node.runner_for(tag, body) as runner:
        load_ns = time.perf_counter_ns() - arrived_ns
        if not body.input:
            return json_response({"model": body.model, "embeddings": []})
        if "embedding" not in tag.capabilities:
            raise RefusalError(501, "This server does not support embeddings. Start it with `--embeddings`")
        texts = [body.input] if isinstance(body.input, str) else body.input
        counts = [count_tokens(len(text), node.chars_per_token) for text in texts]
        if not body.truncate and max(counts) > runner.setup.window:
            raise RefusalError(400, "the input length exceeds the context length")
        tokens = sum(min(count, runner.setup.window) for count in counts)
        async with runner.slots:
            await asyncio.sleep(node.device.prefill_s(tag.parameters, tokens) * node.time_scale)

    vectors = [_unit_vector(tag, text, body.dimensions) for text in texts]
    total_ns = time.perf_counter_ns() - arrived_ns
    timings = unless_empty(total_duration=total_ns, load_duration=load_ns, prompt_eval_count=tokens)
    return json_response({"model": body.model, "embeddings": vectors, **timings})


def _unit_vector(tag: SimulatedTag, text: str, dimensions: int) -> list[float]:
    source = random.Random(f"{tag.weights_name}\n{text}")
    vector = [source.gauss() for _ in range(dimensions if 0 < dimensions < tag.width else tag.width)]
    length = math.hypot(*vector)
    return [round(value / length, 8) for value in vector]
