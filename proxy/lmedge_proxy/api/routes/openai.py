"""OpenAI's completions, and the model list, which Anthropic's clients ask for at the same path."""

from typing import Any

from litestar import get

from lmedge_proxy.api.answering import answer
from lmedge_proxy.api.anthropic import models as anthropic_models
from lmedge_proxy.api.dialect import Dialect
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.api.openai.completions import read_completion
from lmedge_proxy.api.openai.errors import error_body
from lmedge_proxy.api.openai.models import model_list, one_model
from lmedge_proxy.api.routes.anthropic import is_anthropic
from lmedge_proxy.api.routes.entry import AnyRequest, Work, admit, traced

OPENAI = Dialect("openai", error_body)

chat_completions = traced("/v1/chat/completions", Work(OPENAI, read_chat, answer))
completions = traced("/v1/completions", Work(OPENAI, read_completion, answer))


@get("/v1/models")
async def models(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    allowed = proxy.models_for(caller)
    if is_anthropic(request.scope):
        query = request.query_params
        return anthropic_models.model_page(allowed, query, query.getall("lifecycle[]", []))
    return model_list(allowed)


@get("/v1/models/{name:path}")
async def model(request: AnyRequest) -> dict[str, Any]:
    proxy, caller = admit(request)
    allowed = proxy.models_for(caller)
    name = request.path_params["name"].removeprefix("/")
    return anthropic_models.one_model(allowed, name) if is_anthropic(request.scope) else one_model(allowed, name)


ROUTES = (chat_completions, completions, models, model)
