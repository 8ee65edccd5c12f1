"""Builds a queue in a known order, behind a request that the test holds."""

import asyncio
from contextlib import asynccontextmanager

from lmedge_lab.standin import Hold

TITLE = "### Task:\nGenerate a concise, 3-5 word title with an emoji summarizing the chat history."


def prompts(node):
    return [request["messages"][-1]["content"] for request in node.requests]


def models(node):
    return [request["model"] for request in node.requests]


async def held(node, request, after_lines=1):
    """Starts the request, and returns its task and its hold once the node has paused it."""
    hold = Hold(after_lines)
    node.script(hold)
    task = asyncio.ensure_future(request)
    async with asyncio.timeout(60):
        await hold.reached.wait()
    return task, hold


async def queued(rig, *requests):
    """Starts the requests one by one, each once the one before it waits."""
    before, tasks = (await rig.status())["waiting"], []
    for request in requests:
        tasks.append(asyncio.ensure_future(request))
        await rig.until_status(waiting=before + len(tasks))
    return tasks


@asynccontextmanager
async def occupied(rig, prompt="first", **fields):
    """A chat holds a slot for as long as the block lasts."""
    task, hold = await held(rig.node, rig.chat(prompt, **fields))
    try:
        yield
    finally:
        hold.release()
        await task
