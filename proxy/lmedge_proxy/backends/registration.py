"""The kinds of server that a node may run. Nothing else in LMEdge names one."""

from contextlib import suppress

from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.backends.ollama.backend import Ollama
from lmedge_proxy.backends.transport import Transport

# They are tried in this order. The last is for any node that no other recognises.
BACKENDS: list[type[Backend]] = [Ollama]


async def recognise(transport: Transport) -> Backend:
    for kind in BACKENDS[:-1]:
        with suppress(Exception):
            if await (backend := kind(transport)).recognises():
                return backend
    return BACKENDS[-1](transport)
