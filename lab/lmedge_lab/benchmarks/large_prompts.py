"""The event loop's longest pause in each step of a large request: python -m lmedge_lab.benchmarks.large_prompts

A body of over 64 KiB, or one that has a `$ref`, is parsed on a worker thread, and features and prefix hashes sample
long texts. What still pauses other streams is one call to the JSON decoder or encoder, which holds the GIL.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import msgspec

from lmedge_config.schema import Settings
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.features.prefixes import prefixes_of
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.api.bodies.intake import Intake
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.backends.ollama.chat_body import chat_body
from lmedge_proxy.errors import RequestError

_READ_BYTES = 2**16


def _chat(*contents: object, **fields: object) -> bytes:
    messages = [{"role": "user", "content": content} for content in contents]
    return msgspec.json.encode({"model": "auto", "messages": messages, **fields})


def _bodies() -> Iterator[tuple[str, bytes]]:
    for mb in (1, 10, 60):
        yield f"{mb} MB of text", _chat("Some words, a line.\n" * (mb * 47_600))
    yield "60 MB of Cyrillic", _chat("Просто слова " * 2_500_000)
    yield "10,000 messages, 60 MB", _chat(*["Some words. " * 500] * 10_000)
    for count in (1, 250):
        image = {"type": "image_url", "image_url": f"data:image/png;base64,{'QUJD' * (15_000_000 // count)}"}
        yield f"{'One image' if count == 1 else f'{count} images'}, 60 MB", _chat([image] * count)
    yield "120,000 `{}`", _chat("Hi", format={"enum": [{}] * 120_000})
    yield "20 million `{}`, refused", _chat("Hi", format=msgspec.Raw(b'{"enum":[%b{}]}' % (b"{}," * 20_000_000)))


async def _taken(body: bytes) -> ChatRequest | None:
    starts = iter(range(0, len(body), _READ_BYTES))

    async def receive() -> Any:
        await asyncio.sleep(0)
        end = next(starts) + _READ_BYTES
        return {"type": "http.request", "body": body[end - _READ_BYTES : end], "more_body": end < len(body)}

    try:
        async with Intake().taken(receive, {}, Settings(), partial(read_chat, headers={})) as call:
            return call.requests[0]
    except RequestError:
        return None


async def _pauses_s(body: bytes) -> list[float]:
    taking, longest_s = asyncio.create_task(_taken(body)), 0.0
    while not taking.done():
        began = time.perf_counter()
        await asyncio.sleep(0.001)
        longest_s = max(longest_s, time.perf_counter() - began)
    if (request := taking.result()) is None:
        return [longest_s]
    tag = Tag(
        key="m",
        name="m",
        digest="",
        weights="",
        parameters=1,
        quantization="",
        file_bytes=1,
        capabilities=frozenset(),
        context_limit=1,
        kv_bytes_per_token=1,
    )
    steps: list[Callable[[], object]] = [
        partial(extract_features, request),
        partial(prefixes_of, request),
        partial(chat_body, request, tag, None),
    ]
    return [longest_s, *map(_time_s, steps)]


def _time_s(step: Callable[[], object]) -> float:
    began = time.perf_counter()
    step()
    return time.perf_counter() - began


async def main() -> None:
    print("| Body, ms | Parsing | Features | Prefix hashes | Node's body |\n|---|--:|--:|--:|--:|")
    for name, body in _bodies():
        runs = [await _pauses_s(body) for _ in range(3)]
        print(f"| {name} | {' | '.join(f'{sorted(step)[1] * 1e3:.0f}' for step in zip(*runs, strict=True))} |")


if __name__ == "__main__":
    asyncio.run(main())
