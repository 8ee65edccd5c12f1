"""LM Studio as a backend."""

from collections.abc import Mapping
from typing import ClassVar

from msgspec import Struct
from msgspec.structs import replace

from lmedge_config.servers import settings_for
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NoAnswer, Unexpected
from lmedge_proxy.backends.lm_studio.listing import model_from_older, models_from
from lmedge_proxy.backends.openai.backend import OpenAiServer
from lmedge_proxy.backends.openai.engine import Engine
from lmedge_proxy.backends.openai.listing import Listed, text
from lmedge_proxy.backends.openai.models import Model
from lmedge_proxy.backends.transport import decoded

# It does not show the window that a model will be loaded with. This is its default.
_USUAL_WINDOW = 4_096


class _Models(Struct):
    models: list[Listed]


class _OlderModels(Struct):
    data: list[Listed]


class _Engine(Engine):
    title = "LM Studio"
    options: ClassVar[Mapping[str, str]] = {**Engine.options, "top_k": "top_k", "repeat_penalty": "repeat_penalty"}
    uses_grammars = True

    def gives_logprobs(self, request: ChatRequest) -> bool:
        return False


class LmStudio(OpenAiServer):
    kind = "lm-studio"
    engine = _Engine()
    _is_older = False

    async def recognises(self) -> bool:
        await self._listed_models()
        return True

    async def unload(self, tag: Tag) -> None:
        if self._is_older:
            raise NoAnswer("can unload models only from LM Studio 0.4.0 on")
        await self._http.ask("/api/v1/models/unload", {"instance_id": tag.weights})

    async def _list_models(self) -> list[Model]:
        return [self._with_window(model) for model in await self._listed_models() if model.id.strip()]

    def _with_window(self, model: Model) -> Model:
        """A model that is not loaded will most likely be loaded as it last was."""
        if model.window:
            return model
        last, given = self._models.get(model.id, model), settings_for(self._node.settings, model.id)
        usual = min(_USUAL_WINDOW, model.trained_window or _USUAL_WINDOW)
        return replace(model, window=given.window or last.window or usual, slots=last.slots)

    async def _listed_models(self) -> list[Model]:
        if not self._is_older:
            try:
                entries = decoded(await self._http.ask("/api/v1/models"), _Models, "/api/v1/models", "LM Studio").models
                if all(text(entry, "key") for entry in entries):
                    return [model for entry in entries for model in models_from(entry)]
            except Unexpected as reply:
                if self._models or reply.status not in (200, 404):
                    raise
        entries = decoded(await self._http.ask("/api/v0/models"), _OlderModels, "/api/v0/models", "LM Studio").data
        if not all(text(entry, "state") for entry in entries):
            raise Unexpected("did not answer /api/v0/models as LM Studio does")
        self._is_older = True
        return [*map(model_from_older, entries)]
