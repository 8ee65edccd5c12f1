"""Keeps a router from stopping a model in mid-answer.

At its `--models-max`, a router makes room for another model by stopping the least recently used, busy or not. So a
request waits until some model is idle, and that model is unloaded first.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator

from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.backends.openai.listing import listed_models, text
from lmedge_proxy.backends.transport import Transport

# The router replies before a model has gone, and kills one that has not stopped after 10 s.
_UNLOAD_POLL_S, _UNLOAD_POLLS = 0.05, 300


class Room:
    def __init__(self, http: Transport) -> None:
        self._http = http
        self._users: Counter[str] = Counter()  # by model: the requests that have been let in, and have not ended
        # Requests are let in in their order, so that a busy model's later ones cannot keep another waiting for ever.
        self._door, self._left = asyncio.Lock(), asyncio.Event()

    @contextlib.asynccontextmanager
    async def entered(self, model_id: str, is_loaded: bool, most_models: int) -> AsyncIterator[None]:
        async with self._door:
            while len(self._busy() - {model_id}) >= most_models:
                self._left.clear()
                await self._left.wait()
            if self._busy() and not (is_loaded or self._users[model_id]):
                # If the router cannot be asked, the request itself will show what is wrong.
                with contextlib.suppress(NoAnswer):
                    await self._unload_idle(model_id, most_models)
            self._users[model_id] += 1
        try:
            yield
        finally:
            self._users[model_id] -= 1
            self._left.set()

    def _busy(self) -> set[str]:
        return set(+self._users)

    async def _unload_idle(self, wanted: str, most_models: int) -> None:
        leaving = None
        for _ in range(_UNLOAD_POLLS):
            entries = await listed_models(self._http)
            running = {each["id"] for each in entries if text(each, "status", "value") != "unloaded"} | self._busy()
            if wanted in running or len(running) < most_models:
                return
            if leaving not in running:
                leaving = min(running - self._busy())
                await self._http.ask("/models/unload", {"model": leaving})
            await asyncio.sleep(_UNLOAD_POLL_S)
