"""The model list: `auto` and its relatives first, then every tag that a healthy node has."""

from typing import Any

from lmedge_config.model_names import tag_key
from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import RequestError, shown
from lmedge_router.cluster import Cluster


def model_list(cluster: Cluster) -> dict[str, Any]:
    virtual = [_virtual(name) for name in cluster.names.virtual()]
    return {"object": "list", "data": virtual + [_tag(tag) for _, tag in sorted(cluster.available_tags().items())]}


def one_model(cluster: Cluster, name: str) -> dict[str, Any]:
    selection = cluster.names.resolve(name)
    if selection is None:
        raise RequestError(404, "model_not_found", f"The model {shown(name)} was not found.", param="model")
    if selection.tags == (tag_key(name),):
        return _tag(cluster.tags[selection.tags[0]])
    return _virtual(name)


def _virtual(name: str) -> dict[str, Any]:
    return {"id": name, "object": "model", "created": 0, "owned_by": "lmedge"}


def _tag(tag: Tag) -> dict[str, Any]:
    # Open WebUI takes a model that is owned by "ollama" for one of its Ollama connections.
    owner = tag.name.split("/")[-2] if "/" in tag.name else "library"
    return {"id": tag.name, "object": "model", "created": tag.modified_at, "owned_by": owner}
