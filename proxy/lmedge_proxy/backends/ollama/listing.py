"""Reads the replies of /api/tags, /api/show and /api/ps. Older versions of Ollama leave much out."""

import re
from typing import Any

from msgspec import Struct, field
from msgspec.structs import replace

from lmedge_config.model_names import has_cloud_name, parameters_in, tag_key
from lmedge_predictors.tag import CLOUD, Tag
from lmedge_predictors.traits import UNKNOWN_CONTEXT_LIMIT, bits_of, typical_kv_bytes
from lmedge_proxy.backends.entries import Details, Entry, timestamp

_MAX_NAME_CHARS = 100
_TYPICAL_BYTES_PER_PARAMETER = 0.6
_TYPICAL_CLOUD_PARAMETERS = 120e9
_TYPICAL_CLOUD_QUANTIZATION = "Q8"
_FOLDERS = re.compile(
    r"^((?:FROM|ADAPTER|DRAFT) )?(?:[A-Za-z]:|[/\\.]).*[/\\](?=sha256[-:]|[^/\\]+\.gguf$)", re.MULTILINE
)


class Listing(Struct):
    models: list[Entry] | None


class Version(Struct):
    version: str = ""


class Shown(Struct):
    modelfile: str = ""
    parameters: str = ""
    template: str = ""
    details: Details = field(default_factory=Details)
    model_info: dict[str, Any] | None = None
    projector_info: dict[str, Any] | None = None
    capabilities: list[str] | None = None


def is_local(entry: Entry) -> bool:
    """False for a stub that forwards prompts to Ollama's cloud."""
    return not entry.remote_host and not has_cloud_name(tag_key(entry.name))


def for_clients(entry: Entry) -> Entry:
    return replace(entry, details=replace(entry.details, parent_model=without_folders(entry.details.parent_model)))


def describe(entry: Entry, shown: Shown) -> Tag:
    tag = _as_local(entry, shown)
    return tag if is_local(entry) else _as_cloud(tag)


def _as_cloud(stub: Tag) -> Tag:
    """A stub's size says nothing of its model, which takes no memory here and always has its whole window."""
    return replace(
        stub,
        weights=stub.key,
        parameters=stub.parameters if stub.billions >= 1 else _TYPICAL_CLOUD_PARAMETERS,
        quantization=stub.quantization if bits_of(stub.quantization) else _TYPICAL_CLOUD_QUANTIZATION,
        # This must not be zero, since memory is divided by it to size a window.
        kv_bytes_per_token=1.0,
        modelfile_window=stub.context_limit,
        capabilities=stub.capabilities | {CLOUD},
    )


def _as_local(entry: Entry, shown: Shown) -> Tag:
    info = shown.model_info or {}
    architecture = str(info.get("general.architecture", entry.details.family))
    prefix = f"{architecture}."

    def number(key: str) -> float:
        value = info.get(prefix + key, info.get(key))
        # Some architectures give one value for each layer.
        values = [v for v in (value if isinstance(value, list) else [value]) if isinstance(v, int | float)]
        return max(sum(values) / len(values), 0) if values else 0

    file_bytes = max(entry.size, 1)
    parameters = (
        number("general.parameter_count")
        or parameters_in(entry.details.parameter_size)
        or file_bytes / _TYPICAL_BYTES_PER_PARAMETER
    )
    heads = number("attention.head_count")
    head_size = number("attention.key_length") or (heads and number("embedding_length") / heads)
    # Each head stores a key and a value of two bytes a number. Sliding windows need less, as /api/ps then shows.
    kv_bytes = 4 * number("block_count") * (number("attention.head_count_kv") or heads) * head_size
    experts = number("expert_count")
    context_limit = int(number("context_length")) or entry.details.context_length or UNKNOWN_CONTEXT_LIMIT
    window = re.search(r"^num_ctx\s+([1-9]\d*)", shown.parameters, re.MULTILINE)
    return Tag(
        key=tag_key(entry.name),
        name=entry.name,
        digest=entry.digest or _weights(entry, shown),
        weights=_weights(entry, shown),
        parameters=parameters,
        quantization=entry.details.quantization_level,
        file_bytes=file_bytes,
        context_limit=context_limit,
        kv_bytes_per_token=kv_bytes or typical_kv_bytes(parameters),
        capabilities=_capabilities(entry, shown, pools=f"{prefix}pooling_type" in info),
        # Attention and embeddings, about a tenth of the weights, are read whichever experts are chosen.
        active_share=0.1 + 0.9 * min(number("expert_used_count") / experts, 1) if experts else 1.0,
        modelfile_window=int(window[1]) if window else None,
        modified_at=timestamp(entry.modified_at),
        architecture=architecture.lower()[:_MAX_NAME_CHARS],
        origins=_origins(info, shown.details.parent_model or entry.details.parent_model),
    )


def _origins(info: dict[str, Any], parent: str) -> tuple[str, ...]:
    """Names that outlast `ollama cp` and `ollama create`. A parent that is a blob's path names nothing."""

    def text(*keys: str) -> str:
        return " ".join(value for key in keys if isinstance(value := info.get(f"general.{key}"), str) and value)

    parent = without_folders(parent)
    names = (
        text("basename") and text("basename", "size_label", "finetune", "version"),
        text("name"),
        "" if parent.startswith("sha256") else parent,
        text("base_model.0.name"),
    )
    return tuple(dict.fromkeys(name.rpartition("/")[2][:_MAX_NAME_CHARS] for name in names if name))


def _weights(entry: Entry, shown: Shown) -> str:
    blobs = re.findall(r"^(?:FROM|ADAPTER) .*sha256[-:]([0-9a-f]{12})", shown.modelfile, re.MULTILINE)
    if not blobs:
        return entry.digest or entry.name
    return "+".join([*blobs, entry.details.parameter_size, entry.details.quantization_level])


def _capabilities(entry: Entry, shown: Shown, pools: bool) -> frozenset[str]:
    # /api/tags can be wrong about these; /api/show uses the same check as a request does.
    if declared := shown.capabilities or entry.capabilities:
        return frozenset(declared)
    if pools or "bert" in entry.details.family:
        return frozenset({"embedding"})
    signs = {"completion": True, "tools": ".Tools" in shown.template, "vision": bool(shown.projector_info)}
    return frozenset(name for name, present in signs.items() if present)


def without_folders(text: str) -> str:
    """A Modelfile, or a parent's name, less the place where its node keeps the files."""
    return _FOLDERS.sub(r"\1", text)
