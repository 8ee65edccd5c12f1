"""Ollama's own Python package, pointed at a rig."""

import json

import ollama


async def client(stack, rig, key=None):
    headers = {"authorization": f"Bearer {key}"} if key else None
    return await stack.enter_async_context(ollama.AsyncClient(rig.url, headers=headers, trust_env=False, verify=False))


def lines(response):
    return [json.loads(line) for line in response.text.splitlines()]
