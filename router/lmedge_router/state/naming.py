"""Gives a model on another kind of server the name that the same weights have elsewhere in the cluster.

Ollama's tags keep their names. Any other model takes the name of an Ollama tag, or of an earlier node's model, that is
the same model at the same size and quantization. Its own name then leads there. Embedding models are joined only by
the settings, since vectors from two servers may differ even if the weights do not.
"""

import functools
import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from lmedge_config.model_names import ServedNames, tag_key
from lmedge_predictors.catalogue.identity import name_in_ollama, usual_spelling
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import USUAL_QUANTIZATION, size_from_name
from lmedge_router.state.node import Listing, Node, NodeTraits, Served

# llama-server can be pointed at a file in Ollama's own store, whose name is the hash of the weights.
_BLOB = re.compile(r"sha256-([0-9a-f]{12})")
# Ollama's library has no namespaces, and puts such words only after the colon.
_OWN_NAME = re.compile(r"/|(chat|instruct|gguf|\bit|\bai).*:")
# A size in a name is rounded, and a file may or may not hold the weights for vision.
_SAME_SIZE = 1.2

# A model and size as Ollama names them, and a quantization.
_Identity = tuple[str, str]


class _Listed(NamedTuple):
    node: Node
    tag: Tag
    traits: NodeTraits
    served: Served


class Naming:
    """`listings` has the tags of each node that is not Ollama, as the cluster names them."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.listings = {node: Listing({}, {}) for node in nodes if node.listing.is_of_other_server}
        self._first: dict[str, Tag] = {}  # by key: the tag on the first node that has that name
        self._first_served: dict[str, Served] = {}  # the same, for those that are not Ollama's
        self._twins: dict[_Identity, list[Tag]] = {}
        self._aliases: dict[str, str] = {}
        self._described: set[str] = set()
        for tag in (tag for node in nodes if node not in self.listings for tag in node.listing.tags.values()):
            if self._first.setdefault(tag.key, tag) is tag and self.listings and (identity := _identity_of(tag)):
                self._twins.setdefault(identity, []).append(tag)
        self._described.update(self._first)
        models = [
            _Listed(node, node.listing.tags[key], traits, traits.served)
            for node in self.listings
            for key, traits in node.listing.traits.items()
            if traits.served is not None
        ]
        # A model of which less is known follows one of which more is. The settings may name any other model.
        for model in sorted(models, key=lambda model: (bool(model.served.same_as), not model.tag.quantization)):
            self._add(*model)

    @property
    def names(self) -> ServedNames:
        firsts = self._first_served.items()
        in_ollama = {key: served.in_ollama for key, served in firsts if served.in_ollama and not served.same_as}
        return ServedNames(self._aliases, in_ollama, frozenset(self._first.keys() - self._described))

    def _add(self, node: Node, tag: Tag, traits: NodeTraits, served: Served) -> None:
        own, identity = self.listings[node], self._served_identity(tag, served)
        twins = [twin for twin in self._twins_of(tag, served, identity) if twin.key not in own.tags]
        named = [_as_twin(tag, twin, served) for twin in twins] or [self._apart(node, tag)]
        for each in named:
            own.tags[each.key], own.traits[each.key] = each, traits
            if self._first.setdefault(each.key, each) is each:
                self._first_served[each.key] = served
            if served.is_described:
                self._described.add(each.key)
        if identity:
            self._twins.setdefault(identity, named)
        for alias in (tag.key, *served.aliases, *(_spellings(identity) if identity else ())):
            self._aliases.setdefault(alias, named[0].key)

    def _served_identity(self, tag: Tag, served: Served) -> _Identity | None:
        if served.same_as or "completion" not in tag.capabilities:
            return None
        if blob := _BLOB.search(" ".join((tag.key, *tag.origins))):
            holders = (each for each, twins in self._twins.items() if twins[0].weights.startswith(blob[1]))
            return next(holders, None)
        return (served.in_ollama, tag.quantization) if served.in_ollama and tag.quantization else None

    def _twins_of(self, tag: Tag, served: Served, identity: _Identity | None) -> list[Tag]:
        if served.same_as:
            key = tag_key(served.same_as)
            digest = hashlib.sha256(key.encode()).hexdigest()
            first = self._first.get(key) or self._first.get(self._aliases.get(key, ""))
            return [first or replace(tag, key=key, name=served.same_as, digest=digest)]
        twins = self._twins.get(identity, []) if identity else []
        first = self._first.get(tag.key)
        is_namesake = (
            first and "completion" in tag.capabilities & first.capabilities and self._may_be_same(tag, served, first)
        )
        return [first, *(twin for twin in twins if twin.key != tag.key)] if first and is_namesake else twins

    def _may_be_same(self, tag: Tag, served: Served, first: Tag) -> bool:
        """For two tags with one key. A name that is spelled the very same is trusted unless a fact contradicts it."""
        quantizations = {usual_spelling(each.quantization) for each in (tag, first)}
        if len(quantizations) > 1 and ("" not in quantizations or tag.name != first.name.removesuffix(":latest")):
            return False
        are_sized = served.is_described and first.key in self._described
        if are_sized and not 1 / _SAME_SIZE < tag.parameters / first.parameters < _SAME_SIZE:
            return False
        if (other := self._first_served.get(first.key)) is not None:
            is_same_model = served.in_ollama and served.in_ollama == other.in_ollama
            return bool(is_same_model) or served.file == other.file or not (served.file and other.file)
        # Ollama's file has no name to compare, so a file that names a model must name the tag's.
        identity = _identity_of(first)
        return not size_from_name(served.file) or bool(identity and identity[0] == served.in_ollama)

    def _apart(self, node: Node, tag: Tag) -> Tag:
        """A model whose name already means other weights gets a suffix.

        An embedding model keeps its name. Its digest keeps it apart, and does so even while the other node is down.
        """
        is_taken = tag.key in self._first or tag.key.startswith(("auto:", "auto/"))
        if not (is_taken and ("completion" in tag.capabilities or tag.key in self.listings[node].tags)):
            return tag
        names = (f"{tag.name}@{suffix}" for suffix in (tag.quantization, node.name, tag.weights) if suffix)
        name = next(name for name in names if tag_key(name) not in self._first)
        return replace(tag, key=tag_key(name), name=name)


@functools.lru_cache(maxsize=4_096)
def _identity_of(tag: Tag) -> _Identity | None:
    """For a tag of Ollama's. One that a user has named may have been changed in any way."""
    is_published = tag.key.startswith("hf.co/") or not _OWN_NAME.search(tag.key)
    if tag.is_cloud or not (is_published and tag.quantization and "completion" in tag.capabilities):
        return None
    name = name_in_ollama(tag, tag.key, is_chat="/" not in tag.key)
    return (name, usual_spelling(tag.quantization)) if name else None


def _spellings(identity: _Identity) -> Iterator[str]:
    """The names that Ollama's library would give it."""
    name, quantization = identity[0], re.sub("^f16$", "fp16", identity[1].lower())
    yield from (f"{name}{chat}-{quantization}" for chat in ("", "-instruct", "-it"))
    if identity[1] == USUAL_QUANTIZATION:
        yield name


def _as_twin(tag: Tag, twin: Tag, served: Served) -> Tag:
    """It takes the twin's name and description, so that both are rated alike. What its own server offers stays."""
    return replace(
        twin,
        weights=tag.weights,
        context_limit=tag.context_limit,
        modelfile_window=tag.modelfile_window,
        kv_bytes_per_token=tag.kv_bytes_per_token,
        # A chat model may embed as well, and its vectors depend on how its server was started.
        capabilities=tag.capabilities if served.same_as else tag.capabilities - {"embedding"},
    )
