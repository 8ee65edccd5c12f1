"""Gives any Ollama tag a size and a shape, and says what the proxy would read of it."""

from dataclasses import replace

from lmedge_config.model_names import parameters_in, tag_key
from lmedge_lab.catalog import CATALOG, SimulatedTag
from lmedge_lab.devices import GB
from lmedge_lab.simulation.schema import TagFigures
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import bits_of, tag_from_name, typical_kv_bytes

_KNOWN = {tag_key(name): tag for name, tag in CATALOG.items()}
_USUAL_BITS = 4.9
_HEAD_SIZE = 128


def simulated_tag(name: str, given: TagFigures) -> SimulatedTag:
    """Given figures beat the catalog, which beats the name. Raises ValueError if nothing tells the size."""
    key = tag_key(name)
    tag = replace(_KNOWN[key], name=key) if key in _KNOWN else _inferred(key, given)
    return replace(
        tag,
        parameters=round(given.billions * 1e9) if given.billions else tag.parameters,
        file_bytes=round(given.file_gb * GB) if given.file_gb else tag.file_bytes,
        quantization=(given.quantization or tag.quantization).upper(),
        context_limit=given.context_limit or tag.context_limit,
    )


def _inferred(key: str, given: TagFigures) -> SimulatedTag:
    guess = tag_from_name(key)
    quantization = given.quantization or guess.quantization
    bits = bits_of(quantization) or _USUAL_BITS
    if given.billions:
        parameters = given.billions * 1e9
    elif _names_a_size(key):
        parameters = guess.parameters
    elif given.file_gb:
        parameters = given.file_gb * GB * 8 / bits
    else:
        raise ValueError(f"the name {key} does not tell its size: give its file_gb or billions under `tags`")
    shaped = SimulatedTag(key, round(parameters), quantization, max(round(parameters * bits / 8), 1), layers=1)
    shaped = replace(shaped, head_size=_HEAD_SIZE)
    return replace(shaped, layers=max(round(typical_kv_bytes(parameters) / _kv_bytes(shaped)), 1))


def _names_a_size(key: str) -> bool:
    parts = key.replace(":", "-").replace("_", "-").replace("/", "-").split("-")
    return any(parameters_in(part.rpartition("x")[2]) for part in parts)


def _kv_bytes(tag: SimulatedTag) -> int:
    return tag.memory_bytes(1) - tag.memory_bytes(0)


def listed(tag: SimulatedTag) -> Tag:
    """What /api/tags and /api/show say of it."""
    return Tag(
        key=tag.name,
        name=tag.name,
        digest=tag.name,
        weights=tag.weights_hash,
        parameters=tag.parameters,
        quantization=tag.quantization,
        file_bytes=tag.file_bytes,
        context_limit=tag.context_limit,
        kv_bytes_per_token=_kv_bytes(tag),
        capabilities=frozenset(tag.capabilities),
        modelfile_window=tag.modelfile_window,
        architecture=tag.family,
    )
