"""Tags, texts and calls for the tests of embeddings."""

import asyncio
from dataclasses import replace

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Hold
from lmedge_lab.standin.embedding import unit_vector

NOMIC = CATALOG["nomic-embed-text:latest"]
NARROW = replace(NOMIC, embedding_length=8)
LONG = replace(NARROW, context_limit=16_384)
OTHER_WEIGHTS = replace(NARROW, weights="other", quantization="Q8_0", file_bytes=140_000_000)


def texts(count, prefix="text"):
    return [f"{prefix} {number}" for number in range(count)]


def vectors(given, tag=NARROW, dimensions=0):
    return [unit_vector(tag, text, dimensions) for text in given]


def inputs(node):
    return [text for request in node.embedding_requests for text in request["input"]]


async def post(rig, given="a text", path="/api/embed", headers=None, **fields):
    return await rig.http.post(path, json={"model": "nomic-embed-text", "input": given} | fields, headers=headers)


async def held(node, request):
    """Starts the request, and returns its task and its hold once the node has paused its next piece."""
    node.pending_embeddings.append(hold := Hold())
    task = asyncio.ensure_future(request)
    async with asyncio.timeout(60):
        await hold.reached.wait()
    return task, hold
