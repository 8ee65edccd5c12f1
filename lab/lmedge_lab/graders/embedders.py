"""The two sources of sentence embeddings: a model on a node, or sentence-transformers here."""

import asyncio
from collections.abc import Sequence

import httpx
import msgspec

from lmedge_config.addresses import redacted
from lmedge_lab.graders.similarity import Embed
from lmedge_proxy.backends.faults import error_text

DEFAULT_LOCAL_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TIMEOUT = httpx.Timeout(120, connect=5)


class EmbedderError(Exception):
    """No embeddings are to be had, which says nothing about the answer."""


class _Reply(msgspec.Struct):
    embeddings: list[list[float]]


def node_embedder(http: httpx.AsyncClient, node_url: str, tag: str) -> Embed:
    where = f"{tag} at {redacted(node_url)}"

    async def embed(texts: list[str]) -> Sequence[Sequence[float]]:
        try:
            response = await http.post(f"{node_url}/api/embed", json={"model": tag, "input": texts}, timeout=_TIMEOUT)
            if response.status_code != 200:
                raise EmbedderError(f"{where} answered {response.status_code}: {error_text(response.content)}")
            vectors = msgspec.json.decode(response.content, type=_Reply).embeddings
        except httpx.HTTPError as error:
            raise EmbedderError(f"{where} cannot be reached from here ({type(error).__name__})") from None
        except msgspec.DecodeError:
            vectors = []
        if len(vectors) != len(texts) or len({len(vector) for vector in vectors}) != 1:
            raise EmbedderError(f"{where} did not answer with one embedding for each text")
        return vectors

    return embed


def local_embedder(name: str = DEFAULT_LOCAL_MODEL) -> Embed:
    """Downloads the model, unless it is cached or `name` is a folder."""
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise EmbedderError(
            'sentence-transformers is not installed: run `pip install ".[embeddings]"` in LMEdge\'s folder'
        ) from None
    try:
        model = SentenceTransformer(name)
    except (OSError, ValueError) as error:
        raise EmbedderError(f"{name} could not be loaded: {error}") from None
    # Its tokenizer cannot be shared between threads.
    turn = asyncio.Lock()

    async def embed(texts: list[str]) -> Sequence[Sequence[float]]:
        async with turn:
            vectors = await asyncio.to_thread(model.encode, texts, show_progress_bar=False)
        return [[float(value) for value in vector] for vector in vectors]

    return embed
