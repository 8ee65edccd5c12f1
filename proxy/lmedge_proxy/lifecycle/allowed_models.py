"""The models that one key may use. A cloud model is used only if allowed, and then only by its own name or an alias."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from lmedge_config.key_models import KeyModels
from lmedge_config.model_names import ModelNames, Selection, has_cloud_name, tag_key
from lmedge_config.values import nearest
from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import RequestError, shown
from lmedge_proxy.lifecycle import refusals
from lmedge_router.state.cluster import Cluster

# A cache of the cloud tags. Its key is the cluster's names, which are made anew whenever the tags change.
_cloud_tags: WeakKeyDictionary[ModelNames, frozenset[str]] = WeakKeyDictionary()


class AllowedModels:
    def __init__(self, cluster: Cluster, models: Sequence[str]) -> None:
        self.cluster = cluster
        self._names = names = cluster.names
        self._is_limited = "*" not in models
        self._key = KeyModels(names, models) if self._is_limited else None
        if names not in _cloud_tags:
            # A name counts as a cloud model if it is one on any node, even if it is a local model on another.
            tags = (tag for node in cluster.nodes.values() for tag in node.tags.values())
            _cloud_tags[names] = frozenset(tag.key for tag in tags if tag.is_cloud)
        self._cloud = _cloud_tags[names]

    def select(self, name: str, for_gap: bool = False) -> Selection | None:
        """None if there is no tag to answer it."""
        selection = self._for_any_key(name, for_gap)
        if selection and self._key:
            selection = Selection(self._key.permitted(name, selection.tags), selection.theta)
        return selection if selection and selection.tags else None

    def virtual(self) -> list[str]:
        return [name for name in self._names.virtual() if not self._is_limited or self.select(name)]

    def tags(self) -> dict[str, Tag]:
        return {key: tag for key, tag in self.cluster.available_tags().items() if self.select(key)}

    def refusal(self, name: str) -> RequestError:
        """Why `select` found nothing."""
        selection = self._for_any_key(name)
        error = refusals.no_such_model(name, selection, self.cluster)
        if selection and selection.tags:
            message = f"This key may use no model that can serve {shown(name)} (keys.models). {self._hint(name)}"
            return RequestError(403, "model_not_allowed", message, param="model")
        if error.status != 404:
            return error
        if has_cloud_name(tag_key(name)) and not self.cluster.settings.access.cloud_models:
            hint = "Ollama's cloud models are used only with access.cloud_models."
        elif self._is_limited:
            hint = self._hint(name)
        else:
            return error
        return RequestError(404, error.code, f"The model {shown(name)} was not found. {hint}", param="model")

    def _for_any_key(self, name: str, for_gap: bool = False) -> Selection | None:
        selection = self._names.resolve(name, for_gap)
        if selection is None or not self._cloud:
            return selection
        if self._names.target(name) in self._cloud:
            # After a reload, the stubs are still listed until their node is next asked.
            return selection if self.cluster.settings.access.cloud_models else None
        return Selection(tuple(tag for tag in selection.tags if tag not in self._cloud), selection.theta)

    def _hint(self, name: str) -> str:
        close = nearest(name, [*self.virtual(), *self.tags()])
        return f"Did you mean {close!r}?" if close else "GET /v1/models lists those that it may use."
