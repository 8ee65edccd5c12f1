"""Embeddings, in OpenAI's dialect and in Ollama's."""

from functools import partial

from lmedge_predictors.request import ChatRequest, expires_at_once
from lmedge_proxy.api.embedding import EmbeddingCall, admitted, embed
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.ollama.embeddings import LegacyUnloaded, Unloaded, read_embed, read_legacy
from lmedge_proxy.api.ollama.replies import LinesReply
from lmedge_proxy.api.ollama.requests import Unload
from lmedge_proxy.api.ollama.unloading import unload
from lmedge_proxy.api.openai.embeddings import read_embeddings
from lmedge_proxy.api.routes.entry import Work, traced
from lmedge_proxy.api.routes.ollama import OLLAMA
from lmedge_proxy.api.routes.openai import OPENAI


async def _embed_or_unload(exchange: Exchange, call: EmbeddingCall, unloaded: type[LinesReply]) -> None:
    request = call.request
    if request.texts or not expires_at_once(request.keep_alive):
        await embed(exchange, call)
    else:
        await admitted(exchange, request)
        await unload(exchange, Unload(ChatRequest(request.model, (), preferences=request.preferences), unloaded))


openai_embeddings = traced("/v1/embeddings", Work(OPENAI, read_embeddings, embed))
ollama_embed = traced("/api/embed", Work(OLLAMA, read_embed, partial(_embed_or_unload, unloaded=Unloaded)))
ollama_embeddings = traced(
    "/api/embeddings", Work(OLLAMA, read_legacy, partial(_embed_or_unload, unloaded=LegacyUnloaded))
)

ROUTES = (openai_embeddings, ollama_embed, ollama_embeddings)
