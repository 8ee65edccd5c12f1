"""An Ollama with no models, whose pulls go as a test says."""

import asyncio
from types import SimpleNamespace

from aiohttp import web

LAYER = b'{"status":"pulling abc","digest":"sha256:abc","total":100,"completed":40}\n'


async def puller(stack, reply=b'{"status":"success"}\n', for_ever=False):
    """Answers a pull with these bytes. With `for_ever` it repeats them."""

    async def pull(request):
        node.asked.append(await request.json())
        await (response := web.StreamResponse()).prepare(request)
        try:
            await response.write(reply)
            while for_ever:
                await asyncio.sleep(0.01)
                await response.write(reply)
        except ConnectionError:
            node.hung_up = True
        return response

    async def nothing(_):
        return web.json_response({"models": []})

    app = web.Application()
    app.add_routes([web.post("/api/pull", pull), web.get("/api/{listing}", nothing)])
    await (runner := web.AppRunner(app)).setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    node = SimpleNamespace(url=f"http://127.0.0.1:{runner.addresses[0][1]}", asked=[], hung_up=False)
    return node
