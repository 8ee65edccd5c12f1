"""A small client for the stand-in's tests."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp

SMALL = "llama3.2:1b"


def user(text):
    return {"role": "user", "content": text}


@asynccontextmanager
async def exchange(standin, method, path, **arguments):
    async with (
        aiohttp.ClientSession() as session,
        session.request(method, standin.url + path, **arguments) as response,
    ):
        yield response


def open_chat(standin, prompt="Hello", **fields):
    return exchange(standin, "POST", "/api/chat", json={"model": SMALL, "messages": [user(prompt)], **fields})


async def get(standin, path):
    async with exchange(standin, "GET", path) as response:
        return await response.json()


async def post(standin, path, **body):
    async with exchange(standin, "POST", path, json=body) as response:
        return {"status": response.status, **await response.json()}


async def chat(standin, prompt="Hello", **fields):
    """The whole reply, with its HTTP status under `status`."""
    body = {"model": SMALL, "messages": [user(prompt)], "stream": False, **fields}
    return await post(standin, "/api/chat", **body)


async def stream(standin, prompt="Hello", **fields):
    async with open_chat(standin, prompt, **fields) as response:
        return [json.loads(line) async for line in response.content]


async def resident(standin):
    return {model["name"]: model for model in (await get(standin, "/api/ps"))["models"]}


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.002)
