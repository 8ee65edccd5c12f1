"""What the routes that feed the page count and list."""

import asyncio

from lmedge_lab.standin import Hold
from tests.dialects import embedding
from tests.rig import until
from tests.ui.browsing import TAG


async def test_only_an_admins_explain_is_free(node, proxy):
    limits = {"requests_per_minute": 0.01}
    keys = [{"name": "root", "key": "root", "admin": True, **limits}, {"name": "guest", "key": "guest", **limits}]
    rig = await proxy(await node(TAG), keys=keys)
    paths = ["/lmedge/v1/explain"] * 2 + ["/v1/chat/completions"] * 2
    for key, statuses in [("root", [200, 200, 200, 429]), ("guest", [200, 429, 429, 429])]:
        assert [(await rig.post(path, {"x-api-key": key})).status_code for path in paths] == statuses


async def test_a_batch_on_two_nodes_is_one_entry_of_the_queue_and_of_the_recent_requests(node, proxy, redis_url):
    rig = await proxy(await node(embedding.NARROW), await node(embedding.NARROW), redis=redis_url)
    holds = [Hold(), Hold()]
    for each, hold in zip(rig.nodes, holds, strict=True):
        each.pending_embeddings.append(hold)
    batch = asyncio.ensure_future(embedding.post(rig, embedding.texts(500)))
    await rig.until_status(embeddings_running=2)
    queue = await rig.get("/lmedge/v1/queue")
    for hold in holds:
        hold.release()
    id_ = (await batch).headers["x-request-id"]
    entry = {"id": id_, "owner": None, "priority": "interactive", "model": embedding.NARROW.name, "nodes": ["a", "b"]}
    chats = {"waiting_total": 0, "waiting": [], "running": []}
    assert queue == chats | {"embeddings_waiting_total": 0, "embeddings": [entry]}

    async def listed():
        return [request["id"] for request in (await rig.get("/lmedge/v1/recent"))["data"]]

    assert await until(listed) == [id_]
