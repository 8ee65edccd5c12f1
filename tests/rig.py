"""A proxy on a real socket, with the real SDK pointed at it."""

import asyncio
import inspect
import json
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from unittest import mock

import httpx
import openai
import yaml

from lmedge.server.wiring import serving
from lmedge_config.loading import load_settings
from tests.clock import without_pauses

TIDE = {
    "type": "function",
    "function": {
        "name": "tide",
        "description": "High water time",
        "parameters": {"type": "object", "properties": {"port": {"type": "string"}}, "required": ["port"]},
    },
}
PIXEL = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
HARD = "Solve for x: 3x + 10 = 5(x - 2). Then prove that no other solution exists."


def user(content):
    return [{"role": "user", "content": content}]


def tool(name):
    return {"type": "function", "function": {**TIDE["function"], "name": name}}


def picture(url=f"data:image/png;base64,{PIXEL}"):
    return user([{"type": "text", "text": "What is this?"}, {"type": "image_url", "image_url": {"url": url}}])


async def until(condition, limit_s=60):
    """Polls until the condition holds, and returns its value. The limit only ends a test that is stuck."""
    pause_s = 0.005
    async with asyncio.timeout(limit_s):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(pause_s)
            # Asking often through a long wait would take the core from the work that is waited for.
            pause_s = min(1.2 * pause_s, 0.1)


@dataclass
class Rig:
    url: str
    nodes: list
    sdk: openai.AsyncOpenAI
    http: httpx.AsyncClient

    @property
    def node(self):
        return self.nodes[0]

    @property
    def sent(self):
        return self.node.requests[-1]

    async def chat(self, prompt="Hello", model="llama3.2:3b", **fields):
        messages = user(prompt) if isinstance(prompt, str) else prompt
        return await self.sdk.chat.completions.create(model=model, messages=messages, **fields)

    async def chunks(self, *arguments, **fields):
        return [chunk async for chunk in await self.chat(*arguments, stream=True, **fields)]

    async def post(self, path="/v1/chat/completions", headers=None, **fields):
        body = {"model": "llama3.2:3b", "messages": user("Hello")} | fields
        return await self.http.post(path, json=body, headers=headers)

    async def events(self, **fields):
        """The data of each event of a stream, as it is on the wire."""
        text = (await self.post(stream=True, **fields)).text
        data = [event.removeprefix("data: ") for event in text.removesuffix("\n\n").split("\n\n")]
        return [item if item == "[DONE]" else json.loads(item) for item in data]

    async def explain(self, prompt, model="auto", **fields):
        return (await self.post("/lmedge/v1/explain", model=model, messages=user(prompt), **fields)).json()

    async def get(self, path, **query):
        return (await self.http.get(path, params=query)).json()

    async def status(self):
        return await self.get("/lmedge/v1/status")

    async def taken_out(self):
        """The names of the nodes that are down, or left alone in whole or for a tag."""
        nodes = (await self.status())["nodes"]
        return [n["name"] for n in nodes if n["fault"] or n["benched"] or any(tag["benched"] for tag in n["tags"])]

    async def traces(self, **query):
        return (await self.get("/lmedge/v1/traces", **query))["data"]

    async def until_status(self, check=None, limit_s=60, **wanted):
        async def holds():
            status = await self.status()
            return wanted.items() <= status.items() and (check is None or check(status))

        await until(holds, limit_s)


@asynccontextmanager
async def running_rig(folder, nodes, settings):
    """A node is a stand-in, a (stand-in, settings) pair or a URL. They are named a, b, c and so on."""
    pairs = [node if isinstance(node, tuple) else (node, {}) for node in nodes]
    listed = [{"url": getattr(n, "url", n), "name": chr(97 + i), **more} for i, (n, more) in enumerate(pairs)]
    path = folder / "rig.yaml"
    # A probe would take the faults that a test has scripted for its own requests, so a test that wants any says so.
    settings = {**settings, "learning": {"probe_s": 0, **settings.get("learning", {})}}
    path.write_text(yaml.safe_dump({"nodes": listed, "port": 0, "data_dir": str(folder / "data"), **settings}))
    async with (
        _started(load_settings(path, (), {})) as server,
        # Reading the machine's certificates takes longer than most tests, and nothing here uses TLS.
        openai.DefaultAsyncHttpxClient(verify=False, timeout=900) as sdk_http,
        openai.AsyncOpenAI(base_url=f"{server.url}/v1", api_key="any", max_retries=0, http_client=sdk_http) as sdk,
        httpx.AsyncClient(base_url=server.url, trust_env=False, verify=False, timeout=60) as http,
    ):
        yield Rig(server.url, [node for node, _ in pairs], sdk, http)
        # Every test ends by showing that it left no ticket or slot behind.
        await until(lambda: all(not any(lane.backlog) for lane in server.proxy.lanes))


@asynccontextmanager
async def _started(settings):
    """A server waits only a second or two for its nodes and its history. On a busy machine it would start without."""
    async with AsyncExitStack() as stack:
        with without_pauses(), mock.patch("lmedge.server.wiring._RESTORE_S", 20):
            server = await stack.enter_async_context(serving(settings))
        yield server
