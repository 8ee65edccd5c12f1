"""The kinds of server that a node may run. Nothing else in LMEdge names one."""

import logging

from lmedge_proxy.backends.faults import NoAnswer, Unexpected
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.backends.llama_server.backend import LlamaServer
from lmedge_proxy.backends.llama_swap.backend import LlamaSwap
from lmedge_proxy.backends.lm_studio.backend import LmStudio
from lmedge_proxy.backends.ollama.backend import Ollama
from lmedge_proxy.backends.openai.backend import OpenAiServer
from lmedge_proxy.backends.transport import Transport
from lmedge_proxy.backends.vllm.backend import Vllm

logger = logging.getLogger(__name__)

# They are tried in this order. The last recognises any server that lists models, as all the others do.
BACKENDS: list[type[Backend]] = [Ollama, LlamaServer, LlamaSwap, Vllm, LmStudio, OpenAiServer]

_NO_SUCH_ROUTE = (200, 400, 404, 405, 501)


def backend_of(kind: str, transport: Transport) -> Backend:
    """A node that was never recognised has no tags, so any backend will do for it."""
    return next((each for each in BACKENDS if each.kind == kind), Ollama)(transport)


async def recognise(transport: Transport) -> Backend:
    if named := transport.node.settings.kind:
        return backend_of(named, transport)
    refusal: Unexpected | None = None
    for kind in BACKENDS:
        try:
            if await (backend := kind(transport)).recognises():
                return backend
        except Unexpected as reply:
            # A server that is starting or failing shows nothing, and must not be taken for a later kind.
            if reply.status not in _NO_SUCH_ROUTE and reply.status >= 429:
                raise
            refusal = refusal or (None if reply.status in _NO_SUCH_ROUTE else reply)
        except NoAnswer:
            raise
        except Exception:
            logger.exception("Node %s could not be tried as %s", transport.node.name, kind.kind)
    raise refusal or NoAnswer(
        "lists no models at /api/tags or /v1/models: if its routes have a prefix, put that in its URL"
    )
