"""llama-swap as a backend.

It lists little more than names. The rest is asked of the server behind a model. Such a question starts that server, so
it is put only once the model is running, or when a request is about to start it anyway.
"""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from msgspec import Struct
from msgspec.structs import replace

from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NoAnswer, NodeFault, Unexpected
from lmedge_proxy.backends.llama_server import listing as llama
from lmedge_proxy.backends.llama_server.engine import LLAMA
from lmedge_proxy.backends.openai.backend import OpenAiServer
from lmedge_proxy.backends.openai.engine import Engine
from lmedge_proxy.backends.openai.listing import Listed, field, is_owned_by, listed_models, model_from, text, texts
from lmedge_proxy.backends.openai.models import Model
from lmedge_proxy.backends.transport import Transport, decoded
from lmedge_proxy.backends.vllm import listing as vllm
from lmedge_proxy.backends.vllm.engine import VLLM
from lmedge_proxy.backends.watchdog import Watchdog

# By default it refuses a model's further requests with 429.
_MOST_SLOTS = 10


class _Running(Struct):
    running: list[Listed] | None


class _Behind(NamedTuple):
    """The server behind one model."""

    engine: Engine
    model: Model | None  # None if it is of a kind that tells nothing
    command: str | None  # it may hold secrets, and is kept only to notice a change
    is_sure: bool = True  # false if it could not be asked, so that the next request asks again


class LlamaSwap(OpenAiServer):
    kind = "llama-swap"
    _sends_progress = True

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._entries: dict[str, Listed] = {}
        self._behind: dict[str, _Behind] = {}

    async def recognises(self) -> bool:
        return is_owned_by(await listed_models(self._http), "llama-swap")

    async def unload(self, tag: Tag) -> None:
        await self._http.ask(f"/api/models/unload/{quote(tag.weights)}", {})

    async def _list_models(self) -> list[Model]:
        # The other entries are aliases, which each model also lists, or models on other machines.
        entries = await listed_models(self._http)
        self._entries = {
            each["id"]: each for each in entries if text(each, "meta", "llamaswap", "type") in ("", "model")
        }
        if not self._models:
            with contextlib.suppress(Unexpected):
                self._version = text(await self._asked("/api/version"), "version")[:40]
        running = decoded(await self._http.ask("/running"), _Running, "/running", "llama-swap").running or []
        ready = {text(each, "model"): text(each, "cmd") for each in running if each.get("state") == "ready"}
        # While a model is starting or stopping, another may be about to go, and a question would bring it back.
        is_settled = len(ready) == len(running) and not any(self._streams.values())
        for model_id in ready.keys() & self._entries.keys():
            if (known := self._behind.get(model_id)) and known.command in (None, ready[model_id]):
                self._behind[model_id] = known._replace(command=ready[model_id])
                continue
            self._behind.pop(model_id, None)
            if is_settled:
                # A look that fails is not repeated, since each one would keep the model from its time limit.
                self._behind[model_id] = _Behind(self.engine, None, ready[model_id], is_sure=False)
                with contextlib.suppress(NoAnswer):
                    ask = partial(self._asked_behind, model_id)
                    self._behind[model_id] = await self._look_behind(model_id, ask, ready[model_id])
        return [self._model(model_id, model_id in ready) for model_id in self._entries]

    def _model(self, model_id: str, is_loaded: bool) -> Model:
        aliases = tuple(texts(entry := self._entries[model_id], "meta", "llamaswap", "aliases"))
        declared = replace(model_from(entry), aliases=aliases, is_loaded=is_loaded)
        if (behind := self._behind.get(model_id)) is None or not behind.is_sure:
            # Whether it offers tools, or can continue an answer, is checked once it is running.
            return replace(declared, tools=True, resumes=True, may_truncate=False)
        if behind.model is None:
            return declared
        return replace(
            behind.model, slots=min(behind.model.slots, _MOST_SLOTS), aliases=aliases, version="", is_loaded=is_loaded
        )

    def _engine_for(self, tag: Tag) -> Engine:
        return behind.engine if (behind := self._behind.get(tag.weights)) and behind.is_sure else LLAMA

    def _path(self, model_id: str, path: str) -> str:
        return f"/upstream/{quote(model_id)}{path}"

    async def _prepare(self, model: Model, watchdog: Watchdog) -> Model:
        # The owner may have changed the model's command while it was not running.
        if model.is_loaded and (known := self._behind.get(model.id)) and known.is_sure:
            return model

        async def ask(path: str) -> Any:
            try:
                return await self._call(model.id, watchdog, path)
            except NodeFault as fault:
                if fault.node_status not in (404, 405, 501):
                    raise

        self._behind[model.id] = await self._look_behind(model.id, ask, None)
        return self._model(model.id, is_loaded=True) if model.id in self._entries else model

    async def _look_behind(self, model_id: str, ask: Callable[[str], Awaitable[Any]], command: str | None) -> _Behind:
        entries = field(await ask("/v1/models"), "data")
        entry = entries[0] if isinstance(entries, list) and entries else None
        if text(entry, "owned_by") == llama.OWNER and entry:
            return _Behind(LLAMA, llama.with_facts(Model(model_id), entry, await ask("/props")), command)
        if text(entry, "owned_by") == vllm.OWNER and entry:
            return _Behind(VLLM, vllm.model_from_vllm(entry | {"id": model_id}), command)
        return _Behind(self.engine, None, command)

    async def _asked(self, path: str) -> Any:
        return decoded(await self._http.ask(path), dict[str, Any], path, "llama-swap")

    async def _asked_behind(self, model_id: str, path: str) -> Any:
        return await self._asked(self._path(model_id, path))
