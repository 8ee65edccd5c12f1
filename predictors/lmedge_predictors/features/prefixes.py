"""Hashes of a conversation's beginnings, by which a node's prompt cache is recognised without its text."""

import hashlib
from typing import NamedTuple

import msgspec

from lmedge_predictors.priors import BYTES_PER_TOKEN, IMAGE_TOKENS
from lmedge_predictors.request import ChatRequest

_LATEST_KEPT = 6
# Past this much of a prompt, a text counts by its length and its end. A false match only spoils a prediction.
_WHOLE_CHARS, _END_CHARS = 1_000_000, 32
_IMAGE_SAMPLES = 512


class Prefix(NamedTuple):
    hash: str
    share: float  # of the prompt, counting the answer that followed: a node caches what it wrote as well


def prefixes_of(request: ChatRequest) -> tuple[Prefix, ...]:
    """The tools and instructions, the conversation's name, the prompts of the latest earlier turns, and the whole."""
    messages, tools = request.messages, msgspec.json.encode(request.tools) if request.tools else b""
    digest, size = hashlib.blake2b(_bounded(tools), digest_size=8), float(len(tools))
    opening: list[tuple[str, float]] = []
    turns: list[tuple[str, float]] = []
    in_opening = True
    for message in messages:
        calls = [(call.name, call.arguments) for call in message.tool_calls]
        # Clients differ on whether they send reasoning back, and templates mostly leave it out.
        text, room = message.text, max(_WHOLE_CHARS - int(size), 0)
        if len(text) > room + _END_CHARS:
            text = f"{text[:room]}{len(text)}{text[-_END_CHARS:]}"
        said = msgspec.json.encode((message.role, text, calls))
        left_out = len(message.text) - len(text)
        after = size + len(said) + left_out + len(message.images) * IMAGE_TOKENS * BYTES_PER_TOKEN
        if in_opening and message.role != "system":
            in_opening = False
            opening = [(digest.hexdigest(), size)] if size else []
        elif message.role == "assistant":
            turns.append((digest.hexdigest(), after))
        digest.update(_bounded(said))
        for image in message.images:
            digest.update(f"{len(image)}{image[:: len(image) // _IMAGE_SAMPLES + 1]}".encode())
        size = after
    # Open WebUI adds documents to a turn and leaves them out of later ones, so its hashes need not match.
    name = msgspec.json.encode((request.preferences.user, request.preferences.conversation))
    named = [(hashlib.blake2b(name, digest_size=8).hexdigest(), turns[-1][1] if turns else 0.0)]
    kept = [
        *opening,
        *(named if request.preferences.conversation else ()),
        *turns[-_LATEST_KEPT:],
        (digest.hexdigest(), size),
    ]
    return tuple(Prefix(text, round(length / size, 4)) for text, length in kept)


def _bounded(data: bytes) -> bytes:
    return data if len(data) <= _WHOLE_CHARS else b"%b%d%b" % (data[:_WHOLE_CHARS], len(data), data[-_END_CHARS:])
