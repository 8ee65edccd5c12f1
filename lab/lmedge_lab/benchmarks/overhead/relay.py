"""The floor for a proxy on this stack: it translates a chat for one node, and does nothing else.

Run with the node's URL and a port.
"""

import sys
import time
from collections.abc import AsyncIterator
from typing import Any

import aiohttp
import uvicorn
import uvloop
from litestar import Litestar, Request, Response, post
from litestar.response import Stream
from msgspec.json import decode, encode


async def _serve(node_url: str, port: int) -> None:
    session = aiohttp.ClientSession(node_url, connector=aiohttp.TCPConnector(limit=0), raise_for_status=True)

    async def events(body: bytes, head: dict[str, Any]) -> AsyncIterator[bytes]:
        async with session.post("/api/chat", data=body) as reply:
            async for line in reply.content:
                said = decode(line)
                choice = {"index": 0, "delta": said["message"], "finish_reason": said.get("done_reason")}
                yield b"data: %b\n\n" % encode({**head, "object": "chat.completion.chunk", "choices": [choice]})
        yield b"data: [DONE]\n\n"

    @post("/v1/chat/completions", status_code=200)
    async def chat(request: Request[Any, Any, Any]) -> Response[Any]:
        asked = decode(await request.body())
        stream = asked.get("stream", False)
        body = encode({"model": asked["model"], "messages": asked["messages"], "stream": stream})
        head = {"id": "chatcmpl-1", "created": int(time.time()), "model": asked["model"]}
        if stream:
            return Stream(events(body, head), media_type="text/event-stream")
        async with session.post("/api/chat", data=body) as reply:
            said = decode(await reply.read())
        choice = {"index": 0, "message": said["message"], "finish_reason": said["done_reason"]}
        usage = {"prompt_tokens": said["prompt_eval_count"], "completion_tokens": said["eval_count"]}
        usage["total_tokens"] = sum(usage.values())
        return Response({**head, "object": "chat.completion", "choices": [choice], "usage": usage})

    app = Litestar([chat], openapi_config=None)
    config = uvicorn.Config(app, host="127.0.0.1", port=port, access_log=False, ws="none", timeout_keep_alive=120)
    async with session:
        await uvicorn.Server(config).serve()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1], int(sys.argv[2])))
