"""Turns what a server tells of a model into a tag. The settings come first, then the server, then the model's name."""

import functools
import hashlib
import re
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from lmedge_config.model_names import tag_key
from lmedge_config.schema import ModelSettings
from lmedge_predictors.catalogue.entries import Generation
from lmedge_predictors.catalogue.identity import model_part, name_in_ollama, quantization_in, usual_spelling
from lmedge_predictors.tag import Tag
from lmedge_predictors.traits import (
    UNKNOWN_CONTEXT_LIMIT,
    USUAL_PARAMETERS,
    bits_of,
    shipped_recogniser,
    size_from_name,
)
from lmedge_router.state.node import NodeTraits, Served

_EMBEDS = re.compile(r"embed|minilm|mpnet|(?<![a-z0-9])(bge|e5|gte)(?![a-z0-9])", re.IGNORECASE)
_SIZE = re.compile(r"(?<![a-z0-9.])[\d.x]+[mb](?![a-z])")
_ACTIVE_SIZE = re.compile(r"(?<![a-z0-9])a(\d+(?:\.\d+)?)b(?![a-z])")
_FOLDERS = re.compile(r"^([A-Za-z]:|[/\\.~]).*[/\\]|^.*[/\\](?=[^/\\]+\.gguf$)")
_USUAL_EMBEDDING_PARAMETERS = 137e6
_MAX_NAME_CHARS = 200


class Model(Struct, frozen=True, cache_hash=True):
    """None, zero and empty text are what the server has not told."""

    id: str
    file: str = ""  # the file or repository that it was loaded from
    aliases: tuple[str, ...] = ()  # further names that the server takes for it
    version: str = ""  # it changes if other weights are put under the same id
    parameters: float = 0
    file_bytes: int = 0
    quantization: str = ""
    usual_bits: float = 4.9  # for each weight, if the quantization cannot be told
    architecture: str = ""
    trained_window: int = 0
    window: int = 0
    slots: int = 0
    embeds: bool | None = None
    tools: bool = False
    vision: bool = False
    thinks: bool | None = None
    is_chat: bool = False  # it is known to be tuned for chat, even if its name is that of the base model
    is_loaded: bool | None = None  # None if it is always loaded
    may_truncate: bool = False
    resumes: bool = False
    streams_tokens: bool = False


def positive_int(value: Any) -> int:
    """A count from a listing, or 0 for whatever else stands in its place."""
    return int(value) if type(value) in (int, float) and 1 <= value < 2**50 else 0


@functools.lru_cache(maxsize=4_096)
def describe(model: Model, given: ModelSettings, url: str, node_slots: int | None) -> tuple[Tag, NodeTraits]:
    name = _FOLDERS.sub("", model.id)[:_MAX_NAME_CHARS] or "model"
    # An id can be any alias, so the file's name is believed before it.
    source = given.same_as or _FOLDERS.sub("", model.file)[:_MAX_NAME_CHARS] or name
    named_size = size_from_name(model_part(source)) or size_from_name(model_part(name))
    usual = _USUAL_EMBEDDING_PARAMETERS if _EMBEDS.search(f"{source} {name}") else USUAL_PARAMETERS
    told = (given.parameters_b or 0) * 1e9 or model.parameters
    parameters = told or (named_size and named_size[0]) or usual
    quantization = usual_spelling(given.quantization or model.quantization or quantization_in(f"{source} {name}"))
    window = min(filter(None, (given.window, model.window)), default=None)
    tag = Tag(
        key=tag_key(name),
        name=name,
        digest="",
        weights=model.id,
        parameters=max(parameters, 1),
        quantization=quantization,
        file_bytes=model.file_bytes or max(round(parameters * _bits(quantization, model.usual_bits) / 8), 1),
        context_limit=max(model.trained_window or UNKNOWN_CONTEXT_LIMIT, window or 0),
        # The server has set the memory for its window aside already. This must not be zero, since it is divided by.
        kv_bytes_per_token=1.0,
        capabilities=frozenset(),
        modelfile_window=window or model.trained_window or None,
        architecture=model.architecture.lower()[:_MAX_NAME_CHARS],
        origins=tuple(filter(None, [model_part(source)])),
    )
    found = shipped_recogniser().recognise(tag)
    generation = found.generations[0] if found.generations and found.clue != "architecture" else None
    capabilities = _capabilities(model, given, f"{source} {name}", generation)
    # The node's address is part of an embedding model's digest, so that no two servers' vectors are ever mixed.
    digest = hashlib.sha256(f"{model.id} {model.version} {url if 'embedding' in capabilities else ''}".encode())
    active = _ACTIVE_SIZE.search(source.lower())
    active_share = min(float(active[1]) * 1e9 / tag.parameters, 1) if active else named_size and named_size[1]
    active_share = found.model.active_share if generation and found.model else active_share or 1.0
    tag = replace(tag, digest=digest.hexdigest(), capabilities=capabilities, active_share=active_share)
    # A family's name alone, such as `llama3.2`, gives a size that is good enough to rate it by, but not to name it.
    is_sized = told or _SIZE.search(model_part(source)) or (generation and len(generation.models) == 1)
    served = Served(
        in_ollama=name_in_ollama(tag, source, model.is_chat)
        if is_sized and not _is_in_other_folder(tag, model.file)
        else "",
        file=model_part(model.file),
        aliases=tuple(map(tag_key, model.aliases)),
        same_as=given.same_as or "",
        is_described=bool(told or named_size),
    )
    return tag, NodeTraits(
        sets_window=False,
        loads_on_demand=model.is_loaded is not None,
        reports_timings=False,
        may_truncate=model.may_truncate,
        resumes=model.resumes,
        streams_tokens=model.streams_tokens,
        slots=given.slots or node_slots or model.slots or None,
        served=served,
    )


def _is_in_other_folder(tag: Tag, file: str) -> bool:
    """Some uploaders name only the folder after their changes, as in `Qwen3-8B-abliterated/Qwen3-8B-Q4_K_M.gguf`."""
    folders = (model_part(folder.rpartition("--")[2]) for folder in re.split(r"[/\\]", file)[:-1])
    return any(_SIZE.search(folder) and "-" in folder and not name_in_ollama(tag, folder, True) for folder in folders)


def _capabilities(model: Model, given: ModelSettings, names: str, generation: Generation | None) -> frozenset[str]:
    if given.capabilities:
        return frozenset({*given.capabilities, "embedding" if "embedding" in given.capabilities else "completion"})
    is_named_embedder = bool(_EMBEDS.search(names))
    embeds = is_named_embedder if model.embeds is None else model.embeds
    # A chat model can be started so that it embeds as well.
    if embeds and (is_named_embedder or not generation):
        return frozenset({"embedding"})
    thinks = bool(generation and generation.thinking != "never") if model.thinks is None else model.thinks
    offered = {
        "completion": True,
        "embedding": embeds,
        "tools": model.tools,
        "vision": model.vision,
        "thinking": thinks,
    }
    return frozenset(name for name, has in offered.items() if has)


def _bits(quantization: str, usual: float) -> float:
    if bits := bits_of(quantization):
        return bits
    # Such as 4BIT, GPTQ-INT8 and FP8. Their scales take about half a bit more.
    digit = re.search(r"\d", quantization)
    return int(digit[0]) + 0.5 if digit else 4.5 if quantization else usual
