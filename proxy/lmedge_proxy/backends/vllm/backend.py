"""vLLM as a backend."""

import contextlib
from typing import Any

from lmedge_proxy.backends.faults import Unexpected
from lmedge_proxy.backends.openai.backend import OpenAiServer
from lmedge_proxy.backends.openai.listing import is_owned_by, listed_models, text
from lmedge_proxy.backends.openai.models import Model
from lmedge_proxy.backends.transport import decoded
from lmedge_proxy.backends.vllm.engine import VLLM
from lmedge_proxy.backends.vllm.listing import OWNER, model_from_vllm


class Vllm(OpenAiServer):
    kind = "vllm"
    engine = VLLM

    async def recognises(self) -> bool:
        return is_owned_by(await listed_models(self._http), OWNER)

    async def _list_models(self) -> list[Model]:
        entries = await listed_models(self._http)
        try:
            await self._http.ask("/health")
        except Unexpected as reply:
            # It goes on listing its model after its engine has died. A gateway may not pass this route on.
            if reply.status >= 500:
                raise
        if not self._models:
            with contextlib.suppress(Unexpected):
                about = decoded(await self._http.ask("/version"), dict[str, Any], "/version", "vLLM")
                self._version = text(about, "version")[:40]
        return [*map(model_from_vllm, entries)]
