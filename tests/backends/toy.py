"""A toy model server and its backend. It is the least that a backend needs, and the example for writing one.

The server has one model, which is always loaded with a fixed window. It takes a prompt as plain text, answers in
lines, and gives no timings.
"""

import asyncio
import json

from aiohttp import web

from lmedge_config.model_names import tag_key
from lmedge_predictors.observation import Timings
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NodeFault, Overflow
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.events import Delta, Done
from lmedge_router.state.changes import TagsListed
from lmedge_router.state.node import NodeTraits

FIXED = NodeTraits(sets_window=False, loads_on_demand=False, reports_timings=False)


def toy_server(name, window, prompts):
    """`prompts` gets each prompt that the server is sent."""

    async def describe(request):
        return web.json_response({"name": name, "window": window})

    async def complete(request):
        prompts.append(prompt := await request.text())
        if "fail" in prompt:
            return web.Response(status=500, text="out of order")
        if "break" in prompt:
            return web.Response(text="tick \n")
        if len(prompt.split()) > window:
            return web.Response(status=413, text=str(len(prompt.split())))
        return web.Response(text="tick \n" * 40 + "END\n")

    application = web.Application()
    application.add_routes([web.get("/toy", describe), web.post("/complete", complete)])
    return application


class Toy(Backend):
    kind = "toy"

    async def recognises(self):
        return b"window" in await self._http.ask("/toy")

    async def list_tags(self, cloud_models):
        model = json.loads(await self._http.ask("/toy"))
        tag = Tag(
            key=tag_key(model["name"]),
            name=model["name"],
            digest="toy",
            weights="toy",
            parameters=3e9,
            quantization="Q4_K_M",
            file_bytes=2 * 10**9,
            context_limit=model["window"],
            kv_bytes_per_token=100_000,
            capabilities=frozenset({"completion"}),
        )
        return TagsListed([tag], {tag.key: FIXED})

    async def generate(self, request, tag, window, watchdog, sink):
        assert window is None, "a fixed window cannot be named"
        if request.load_only:
            await (sink([Done("stop", Timings())]) or asyncio.sleep(0))
            return
        prompt = "\n".join(message.text for message in request.messages)
        await self._http.stream("/complete", prompt.encode(), watchdog, classify, Lines(prompt), sink)


def classify(node, status, text, sent):
    return Overflow(node, "too long", prompt_tokens=int(text)) if status == 413 else NodeFault(node, f"failed: {text}")


class Lines:
    def __init__(self, prompt):
        self._prompt, self._partial, self._tokens, self.done = prompt, b"", 0, False

    def feed(self, data):
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            self.done = line == b"END"
            self._tokens += not self.done
            yield Done("stop", Timings(len(self._prompt.split()), self._tokens)) if self.done else Delta(line.decode())

    def close(self):
        return ()
