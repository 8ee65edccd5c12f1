"""Cuts the inputs that a node was asked to cut, and could not.

Ollama cuts an input's tokens and turns them back into text, which can come to more tokens than before. It then
refuses the whole batch. Only the input at fault is shortened here, so that no vector depends on its neighbours.
"""

from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from lmedge_predictors.observation import Timings
from lmedge_proxy.backends.faults import Overflow
from lmedge_proxy.backends.interface import Embedded

_KEPT_SHARE = 0.9
_MOST_CHARS_PER_TOKEN = 8
# Any text of this length would fit, so if it is still refused, its length is not the cause.
_LEAST_CHARS_PER_TOKEN = 1 / 8

Embed = Callable[[Sequence[str]], Awaitable[Embedded]]


async def embed_cut(embed: Embed, texts: Sequence[str], room_tokens: int) -> Embedded:
    try:
        return await embed(texts)
    except Overflow:
        longest = max(map(len, texts), default=0)
        if longest <= room_tokens * _LEAST_CHARS_PER_TOKEN:
            raise
    if len(texts) == 1:
        kept = int(min(longest * _KEPT_SHARE, room_tokens * _MOST_CHARS_PER_TOKEN))
        return await embed_cut(embed, [texts[0][:kept]], room_tokens)
    middle = len(texts) // 2
    halves = [await embed_cut(embed, half, room_tokens) for half in (texts[:middle], texts[middle:])]
    one, other = (half.timings for half in halves)
    timings = Timings(
        one.prompt_tokens + other.prompt_tokens, load_s=one.load_s + other.load_s, total_s=one.total_s + other.total_s
    )
    return Embedded(np.concatenate([half.vectors for half in halves]), timings)
