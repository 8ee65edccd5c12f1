"""Finds the one tag that a request for embeddings names."""

from lmedge_config.model_names import tag_key
from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import RequestError, shown
from lmedge_proxy.lifecycle.allowed_models import AllowedModels

_NAMED = 10


def embedding_tag(allowed: AllowedModels, name: str) -> Tag:
    cluster = allowed.cluster
    target = cluster.names.target(name) or tag_key(name)
    if target not in cluster.tags and target.startswith(("auto:", "auto/")):
        problem = "lets LMEdge choose the model, and vectors from different models are not comparable"
        raise RequestError(400, "not_an_embedding_model", f"{shown(name)} {problem}. {_hint(allowed)}", param="model")
    if (selection := allowed.select(name)) is None:
        error = allowed.refusal(name)
        if error.status != 404:
            raise error
        down = "".join([f" Node {node.name} {node.fault}." for node in cluster.nodes.values() if node.fault][:_NAMED])
        raise RequestError(
            404, error.code, f"The model {shown(name)} was not found. {_hint(allowed)}{down}", param="model"
        )
    tag = cluster.tags[selection.tags[0]]
    if "embedding" not in tag.capabilities:
        message = f"{shown(name)} does not support embeddings. {_hint(allowed)}"
        raise RequestError(400, "not_an_embedding_model", message, param="model")
    return tag


def _hint(allowed: AllowedModels) -> str:
    names = sorted(tag.name for tag in allowed.tags().values() if "embedding" in tag.capabilities)
    if not names:
        return "No embedding model is on offer: add one to a node, as with `ollama pull nomic-embed-text`."
    return f"Name an embedding model: {', '.join(names[:_NAMED])}{', ...' if names[_NAMED:] else '.'}"
