"""Hashes of a conversation's beginnings, by which a node's prompt cache is recognised without its text."""

import hashlib
from typing import NamedTuple

import msgspec

from lmedge_predictors.priors import BYTES_PER_TOKEN, IMAGE_TOKENS
from lmedge_predictors.request import ChatRequest

_LATEST_KEPT = 6


class Prefix(NamedTuple):
    hash: str
    share: float  # of the prompt, counting the answer that followed: a node caches what it wrote as well


def prefixes_of(request: ChatRequest) -> tuple[Prefix, ...]:
    """Shortest first: the tools and instructions, the prompts of the latest earlier turns, and the whole."""
    messages, tools = request.messages, msgspec.json.encode(request.tools) if request.tools else b""
    digest, size = hashlib.blake2b(tools, digest_size=8), float(len(tools))
    opening: list[tuple[str, float]] = []
    turns: list[tuple[str, float]] = []
    in_opening = True
    for message in messages:
        calls = [(call.name, call.arguments) for call in message.tool_calls]
        # Clients differ on whether they send reasoning back, and templates mostly leave it out.
        said = msgspec.json.encode((message.role, message.text, calls))
        after = size + len(said) + len(message.images) * IMAGE_TOKENS * BYTES_PER_TOKEN
        if in_opening and message.role != "system":
            in_opening = False
            opening = [(digest.hexdigest(), size)] if size else []
        elif message.role == "assistant":
            turns.append((digest.hexdigest(), after))
        digest.update(said)
        for image in message.images:
            digest.update(image.encode())
        size = after
    kept = [*opening, *turns[-_LATEST_KEPT:], (digest.hexdigest(), size)]
    return tuple(Prefix(text, round(length / size, 4)) for text, length in kept)
