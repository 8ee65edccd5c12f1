"""Cuts a batch into pieces. Each is cut only when it is wanted, so that its size follows what has been measured."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_predictors.tag import Tag
from lmedge_router.state.node import Node

# A piece is sized to take this long on the fastest node, since a short query may have to wait behind it.
_PIECE_S = 1.0
_LEAST_TOKENS, _UNMEASURED_TOKENS, _MOST_TOKENS = 512, 1_024, 16_384
_MOST_INPUTS = 64
# A batch is not cut into pieces smaller than this just so that another node can help.
_LEAST_SHARED_INPUTS = 8
# Ollama calls its runner once for each input, which takes as long as some tokens do.
_TOKENS_PER_INPUT = 8


class Piece(NamedTuple):
    first: int  # its place in the batch
    texts: Sequence[str]
    tokens: float
    size_bytes: int


def pieces_of(texts: Sequence[str], tag: Tag, nodes: Collection[Node]) -> Iterator[Piece]:
    """Yields at least one piece, even if there is no text. `nodes` are those that can take the pieces."""
    most_inputs = min(max(len(texts) // len(nodes), _LEAST_SHARED_INPUTS), _MOST_INPUTS)
    first = 0
    while True:
        budget, end, tokens, size_bytes = _budget_tokens(tag, nodes), first, 0.0, 0
        while end < min(len(texts), first + most_inputs):
            text_bytes = utf8_bytes(texts[end])
            text_tokens = min(text_bytes / BYTES_PER_TOKEN, tag.context_limit) + _TOKENS_PER_INPUT
            if end > first and tokens + text_tokens > budget:
                break
            end, tokens, size_bytes = end + 1, tokens + text_tokens, size_bytes + text_bytes
        yield Piece(first, texts[first:end], tokens, size_bytes)
        if (first := end) == len(texts):
            return


def utf8_bytes(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode())


def _budget_tokens(tag: Tag, nodes: Collection[Node]) -> float:
    rates = [node.embedding.tokens_s(tag) for node in nodes]
    # Pieces stay small while a node is unmeasured, since it may be a thousand times slower than assumed.
    most = _UNMEASURED_TOKENS if None in rates else _MOST_TOKENS
    return min(max(_PIECE_S * max(filter(None, rates), default=most), _LEAST_TOKENS), most)
