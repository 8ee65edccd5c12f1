"""llama-server as a backend.

Polls ask only what wakes and loads nothing. /slots and /metrics would wake a sleeping model, and a router loads
whichever model it is asked about, unless it is told not to.
"""

import contextlib
from typing import Any, NamedTuple
from urllib.parse import quote

from msgspec.structs import replace

from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NoAnswer, Unexpected
from lmedge_proxy.backends.llama_server.engine import LLAMA
from lmedge_proxy.backends.llama_server.listing import OWNER, from_arguments, sees, with_facts
from lmedge_proxy.backends.llama_server.room import Room
from lmedge_proxy.backends.openai.backend import OpenAiServer
from lmedge_proxy.backends.openai.listing import Listed, field, is_owned_by, listed_models, text, texts
from lmedge_proxy.backends.openai.models import Model, positive_int
from lmedge_proxy.backends.transport import Transport, decoded
from lmedge_proxy.backends.watchdog import Watchdog

_NO_LIMIT = 1_000


class _Seen(NamedTuple):
    listed: Model  # all that is listed of it while it is not loaded
    loaded: Model  # what it showed when it was last loaded with those arguments


class LlamaServer(OpenAiServer):
    kind = "llama-server"
    engine = LLAMA

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._is_router = False
        self._embeds: dict[str, bool] = {}  # by version: what a server of one model was found to do
        self._seen: dict[str, _Seen] = {}  # by id, for a router
        self._room = Room(transport)

    async def recognises(self) -> bool:
        # A router with no models lists nothing that would show its kind.
        entries = await listed_models(self._http)
        return is_owned_by(entries, OWNER) if entries else text(await self._props(""), "role") == "router"

    async def unload(self, tag: Tag) -> None:
        if not self._is_router:
            raise NoAnswer("keeps its one model loaded")
        # The status is 400 if the model was not running.
        try:
            await self._http.ask("/models/unload", {"model": tag.weights})
        except Unexpected as refusal:
            if refusal.status != 400:
                raise

    async def _list_models(self) -> list[Model]:
        entries, props = await listed_models(self._http), await self._props("")
        self._version, self._is_router = text(props, "build_info")[:40], text(props, "role") == "router"
        if not self._is_router:
            return [await self._only_model(entry, props) for entry in entries[:1]]
        self._most_models = positive_int(field(props, "max_instances")) or _NO_LIMIT
        # A router that loads nothing by use can serve only what its owner has loaded.
        usable = (entry for entry in entries if field(props, "models_autoload") is not False or _is_running(entry))
        return [await self._routed_model(entry) for entry in usable]

    async def _only_model(self, entry: Listed, props: Any) -> Model:
        model, is_asleep = (
            with_facts(Model(entry["id"], aliases=(*texts(entry, "aliases"),)), entry, props),
            field(props, "is_sleeping") is True,
        )
        version = f"{model.parameters} {model.file_bytes}"
        if version not in self._embeds and not is_asleep:
            self._embeds = {version: await self._does_embed()}
        return replace(model, version=version, embeds=self._embeds.get(version), is_loaded=False if is_asleep else None)

    async def _does_embed(self) -> bool:
        """Nothing that it lists tells. An empty request gets 400 if it embeds, and otherwise 501."""
        try:
            await self._http.ask("/v1/embeddings", {})
        except Unexpected as refusal:
            if refusal.status in (400, 501):
                return refusal.status == 400
            if refusal.status >= 429:
                raise
        return False

    async def _routed_model(self, entry: Listed) -> Model:
        listed, is_loaded = _listed_model(entry), text(entry, "status", "value") == "loaded"
        seen = self._seen.get(listed.id)
        if is_loaded and not (seen and seen.listed == listed):
            # The model may have been unloaded since the listing.
            with contextlib.suppress(Unexpected):
                props = await self._props(f"?model={quote(listed.id, safe='')}&autoload=false")
                seen = self._seen[listed.id] = _Seen(listed, with_facts(listed, entry, props))
        return replace(seen.loaded if seen and seen.listed == listed else listed, is_loaded=is_loaded)

    async def _props(self, query: str) -> Any:
        return decoded(await self._http.ask(f"/props{query}"), dict[str, Any], "/props", "llama-server")

    async def _prepare(self, model: Model, watchdog: Watchdog) -> Model:
        if not self._is_router or (model.is_loaded and model.parameters):
            return model
        # Asking about a model loads it, and the reply waits for that. A template without tools would drop them unseen.
        props = await self._call(model.id, watchdog, f"/props?model={quote(model.id, safe='')}")
        entries = field(await self._call(model.id, watchdog, "/v1/models"), "data")
        for entry in entries if isinstance(entries, list) else ():
            if text(entry, "id") == model.id:
                listed = _listed_model(entry)
                self._seen[model.id] = _Seen(listed, model := with_facts(listed, entry, props))
            elif (other := self._models.get(text(entry, "id"))) and not _is_running(entry):
                self._models[other.id] = replace(other, is_loaded=False)
        return replace(model, is_loaded=True)

    def _turn_for(self, model: Model) -> contextlib.AbstractAsyncContextManager[None]:
        if not self._is_router:
            return contextlib.nullcontext()
        return self._room.entered(model.id, bool(model.is_loaded), self._most_models)


def _listed_model(entry: Listed) -> Model:
    return replace(
        from_arguments(text(entry, "id"), texts(entry, "status", "args")),
        vision=sees(entry),
        aliases=(*texts(entry, "aliases"),),
    )


def _is_running(entry: Listed) -> bool:
    return text(entry, "status", "value") in ("loaded", "sleeping")
