"""The cluster as one server's /api/tags and /api/ps, as far as the key allows, and the description of `auto`."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import asdict

from lmedge_config.model_names import tag_key
from lmedge_predictors.tag import CLOUD, Tag
from lmedge_proxy.backends.entries import ROUTED, Entry, timestamp
from lmedge_proxy.backends.interface import Backend
from lmedge_proxy.lifecycle.allowed_models import AllowedModels

# Capabilities are listed in this order, as Ollama lists them.
_CAPABILITIES = ("completion", "tools", "insert", "vision", "embedding", "thinking")
_LENGTHS = ("context_length", "embedding_length")


def tag_list(allowed: AllowedModels, backends: Mapping[str, Backend]) -> dict[str, Any]:
    """`auto` and its relatives come first, since clients start with the first model. Then the newest, as in Ollama."""
    # Ollama's own entries, which alone have a format, say most and so come last.
    installed = sorted((e for at in backends.values() for e in at.installed()), key=lambda e: bool(e.details.format))
    entries = {(tag_key(entry.name), entry.digest or entry.name): entry for entry in installed}
    tags = sorted(allowed.tags().values(), key=lambda tag: (-tag.modified_at, tag.key))
    listed = [_installed(tag, entries.get((tag.key, tag.digest)) or Entry(tag.name)) for tag in tags]
    return {"models": [_routed(allowed, name) for name in allowed.virtual()] + listed}


def loaded_list(allowed: AllowedModels, backends: Mapping[str, Backend]) -> dict[str, Any]:
    """A tag that several nodes hold is listed once, with the memory that it takes on all of them."""
    copies: dict[str, dict[str, Entry]] = defaultdict(dict)
    for node, backend in backends.items():
        for entry in backend.in_memory():
            copies[tag_key(entry.name)][node] = entry
    tags = allowed.tags()
    return {"models": [_loaded(tags[key], held) for key, held in sorted(copies.items()) if key in tags]}


def routed_description(allowed: AllowedModels, name: str) -> dict[str, Any]:
    """For /api/show. Clients find the context length by way of the architecture's name."""
    listed = _routed(allowed, name)
    details = listed["details"]
    info = {
        "general.architecture": ROUTED,
        "general.basename": name,
        f"{ROUTED}.context_length": details.pop("context_length"),
    }
    return {
        "modelfile": "".join(f"# May be answered by {tag.name}\n" for tag in _pool(allowed, name)),
        "template": "{{ .Prompt }}",
        "details": details,
        "model_info": info,
        "capabilities": listed["capabilities"],
        "modified_at": listed["modified_at"],
    }


def _routed(allowed: AllowedModels, name: str) -> dict[str, Any]:
    """A name such as `auto` can do what any of its tags can, since a request goes to one that suits it."""
    pool = _pool(allowed, name)
    can = {each for tag in pool for each in tag.capabilities} or {"completion"}
    if any("insert" in tag.capabilities for tag in _pool(allowed, name, for_gap=True)):
        can.add("insert")
    most = allowed.cluster.settings.routing.max_context
    details = {
        "parent_model": "",
        "format": ROUTED,
        "family": ROUTED,
        "families": [ROUTED],
        "parameter_size": "",
        "quantization_level": "",
        "context_length": min(max((allowed.cluster.largest_window(tag.key) for tag in pool), default=most), most),
    }
    return {
        "name": name,
        # Clients add `:latest` to a name that has no tag, and then look for it here.
        "model": name if ":" in name.rpartition("/")[2] else f"{name}:latest",
        "modified_at": datetime.fromtimestamp(max((tag.modified_at for tag in pool), default=0), UTC),
        "size": 0,
        "digest": hashlib.sha256(" ".join([name, *(tag.digest for tag in pool)]).encode()).hexdigest(),
        "details": details,
        "capabilities": [each for each in _CAPABILITIES if each in can],
    }


def _pool(allowed: AllowedModels, name: str, for_gap: bool = False) -> list[Tag]:
    selection = allowed.select(name, for_gap)
    return [allowed.cluster.tags[key] for key in selection.tags] if selection else []


def _installed(tag: Tag, entry: Entry) -> dict[str, Any]:
    lengths = {name: length for name in _LENGTHS if (length := getattr(entry.details, name))}
    remote = {"remote_model": entry.remote_model, "remote_host": entry.remote_host} if entry.remote_host else {}
    # The capabilities come from /api/show, since a node's own listing can be wrong about them.
    others = sorted(tag.capabilities - {CLOUD, *_CAPABILITIES})
    return {
        "name": tag.name,
        "model": tag.name,
        **remote,
        "modified_at": datetime.fromtimestamp(tag.modified_at or timestamp(entry.modified_at), UTC),
        "size": entry.size,
        "digest": tag.digest,
        "details": _details(entry) | lengths,
        "capabilities": [each for each in _CAPABILITIES if each in tag.capabilities] + others,
    }


def _loaded(tag: Tag, copies: Mapping[str, Entry]) -> dict[str, Any]:
    last = max(copies.values(), key=lambda entry: timestamp(entry.expires_at))
    return {
        "name": tag.name,
        "model": tag.name,
        "size": sum(entry.size for entry in copies.values()),
        "digest": last.digest or tag.digest,
        "details": _details(last),
        "expires_at": datetime.fromtimestamp(timestamp(last.expires_at), UTC),
        "size_vram": sum(entry.size_vram for entry in copies.values()),
        "context_length": max(entry.context_length for entry in copies.values()),
        "lmedge": {"nodes": list(copies)},
    }


def _details(entry: Entry) -> dict[str, Any]:
    return {name: value for name, value in asdict(entry.details).items() if name not in _LENGTHS}
