"""The model list: `auto` and its relatives first, then the tags that healthy nodes have, as far as the key allows."""

from typing import Any

from lmedge_config.model_names import tag_key
from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import RequestError, shown
from lmedge_proxy.lifecycle.allowed_models import AllowedModels


def model_list(allowed: AllowedModels) -> dict[str, Any]:
    virtual = [_virtual(name) for name in allowed.virtual()]
    return {"object": "list", "data": virtual + [_tag(tag) for _, tag in sorted(allowed.tags().items())]}


def one_model(allowed: AllowedModels, name: str) -> dict[str, Any]:
    selection = allowed.select(name)
    if selection is None and tag_key(name) not in map(tag_key, allowed.virtual()):
        raise RequestError(404, "model_not_found", f"The model {shown(name)} was not found.", param="model")
    if selection and selection.tags == (tag_key(name),):
        return _tag(allowed.cluster.tags[selection.tags[0]])
    return _virtual(name)


def _virtual(name: str) -> dict[str, Any]:
    return {"id": name, "object": "model", "created": 0, "owned_by": "lmedge"}


def _tag(tag: Tag) -> dict[str, Any]:
    # Open WebUI takes a model that is owned by "ollama" for one of its Ollama connections.
    owner = tag.name.split("/")[-2] if "/" in tag.name else "library"
    return {"id": tag.name, "object": "model", "created": tag.modified_at, "owned_by": owner}
