"""One reply never holds vectors of two sets of weights, even if a pull replaces them between polls."""

import asyncio
from dataclasses import replace

import pytest

from lmedge_lab.catalog import CATALOG
from lmedge_lab.standin import Hold
from lmedge_lab.standin.embedding import unit_vector

OLD = CATALOG["nomic-embed-text:latest"]
NEW = replace(OLD, weights="pulled since")
TEXTS = [f"text {number}" for number in range(70)]


def embed(rig):
    return rig.http.post("/api/embed", json={"model": OLD.name, "input": TEXTS, "dimensions": 4})


def vectors(tag):
    return [unit_vector(tag, text, 4) for text in TEXTS]


@pytest.mark.parametrize(("nodes", "pulled", "expected"), [(2, [1], OLD), (2, [0, 1], NEW), (1, [0], NEW)])
async def test_weights_that_changed_since_the_last_poll(node, proxy, nodes, pulled, expected):
    rig = await proxy(*[await node(OLD) for _ in range(nodes)], discovery_s=600)
    for index in pulled:
        rig.nodes[index].install(NEW)
    assert (await embed(rig)).json()["embeddings"] == vectors(expected)


async def test_weights_that_change_in_mid_request_fail_it(node, proxy):
    rig = await proxy(await node(OLD), discovery_s=600)
    rig.node.pending_embeddings.extend([first := Hold(), second := Hold()])
    first.release()
    asking = asyncio.create_task(embed(rig))
    await second.reached.wait()
    rig.node.install(NEW)
    second.release()
    assert (await asking).status_code == 503
    assert (await embed(rig)).json()["embeddings"] == vectors(NEW)
