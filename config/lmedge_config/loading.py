"""Puts the settings together: a flag beats an LMEDGE_* variable, which beats the file."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import fields, replace

from lmedge_config import values
from lmedge_config.access_rules import check_exposure, checked_access
from lmedge_config.addresses import redacted
from lmedge_config.dns_entries import check_dns_entries, with_full_url
from lmedge_config.gateways import checked_monitoring, checked_node
from lmedge_config.overrules import check_overrules
from lmedge_config.redis_address import checked_redis_url
from lmedge_config.schema import Access, LearningSettings, NodeSettings, Routing, Settings, SettingsError
from lmedge_config.yaml_file import read_settings

DEFAULT_FILE = Path("lmedge.yaml")


def settings_file(flag: Path | None, environ: Mapping[str, str] = os.environ) -> Path | None:
    if named := flag or environ.get("LMEDGE_CONFIG"):
        return Path(named).expanduser()
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def load_settings(
    config: Path | None,
    nodes: Sequence[str],
    flags: Mapping[str, object],
    environ: Mapping[str, str] = os.environ,
    *,
    serving: bool = True,
) -> Settings:
    """The settings in force: at least one node, each with a full URL and a unique name."""
    path = settings_file(config, environ)
    settings = with_flags(read_settings(path, environ, serving) if path else Settings(), flags, environ)
    _check_keys(settings, path)
    check_overrules(settings.routing, f"{path}: ")
    settings = replace(settings, monitoring=checked_monitoring(settings.monitoring, path))
    if serving:
        check_exposure(settings)
        if settings.workers > 1 and not settings.redis:
            raise SettingsError(
                f"{settings.workers} workers need Redis to share one queue. Add --redis URL, or leave out --workers"
            )
    return replace(settings, nodes=_completed(_chosen_nodes(settings, nodes, environ), path))


def with_flags(settings: Settings, flags: Mapping[str, object], environ: Mapping[str, str]) -> Settings:
    names = ("slots", "host", "port", "data_dir", "redis", "redis_prefix", "workers", "log_format")
    changes = _overrides(Settings, names, flags, environ)
    routing = replace(settings.routing, **_overrides(Routing, ("policy",), flags, environ))
    access = replace(settings.access, **_overrides(Access, ("allow_no_keys",), flags, environ))
    learning = replace(settings.learning, **_overrides(LearningSettings, ("auto_profile",), flags, environ))
    settings = replace(settings, routing=routing, learning=learning, access=checked_access(access), **changes)
    return replace(
        settings,
        host=settings.host.strip("[]"),
        data_dir=os.path.expanduser(settings.data_dir),  # noqa: PTH111 - Path's raises for an unknown ~user
        redis=settings.redis and checked_redis_url(settings.redis),
    )


def _overrides(
    struct: type[Struct], names: Sequence[str], flags: Mapping[str, object], environ: Mapping[str, str]
) -> dict[str, Any]:
    types = {field.name: field.type for field in fields(struct)}
    changes = {}
    for name in names:
        if flags.get(name) is not None:
            source, text = f"--{name.replace('_', '-')}", str(flags[name])
        else:
            source = f"LMEDGE_{name.upper()}"
            text = environ.get(source, "")
            # Kubernetes sets LMEDGE_PORT=tcp://... in every pod beside a Service named lmedge.
            if not text or text.startswith("tcp://"):
                continue
        if types[name] is bool:
            text = {"1": "true", "0": "false"}.get(text, text)
        try:
            changes[name] = values.parse(text, types[name])
        except ValueError as error:
            raise SettingsError(f"{source} {error}") from None
    return changes


def _chosen_nodes(settings: Settings, flag: Sequence[str], environ: Mapping[str, str]) -> list[NodeSettings]:
    if flag:
        source, typed = "--node", ",".join(flag)
    elif variable := next(filter(environ.get, ("LMEDGE_NODES", "LMEDGE_NODE")), None):
        source, typed = variable, environ[variable]
    elif settings.nodes:
        return list(settings.nodes)
    else:
        source, typed = "OLLAMA_HOST", environ.get("OLLAMA_HOST", "").strip("\"' ") or "localhost"
    try:
        given = [with_full_url(NodeSettings(address)) for address in re.split(r"[,\s]+", typed.strip(", \t\n"))]
    except ValueError as error:
        raise SettingsError(f"{source}: {error}") from None
    described = {node.url: node for node in settings.nodes}
    from_dns = {node.url for node in (*given, *settings.nodes) if node.dns}
    urls = dict.fromkeys(node.url for node in given)
    return [replace(described.get(url, NodeSettings(url)), dns=url in from_dns) for url in urls]


def default_name(url: str) -> str:
    return redacted(url).partition("://")[2]


def _completed(nodes: list[NodeSettings], path: Path | None) -> tuple[NodeSettings, ...]:
    nodes = [replace(node, name=node.name or default_name(node.url)) for node in nodes]
    where = f"{path}: " if path else ""
    nodes = [checked_node(node, path) for node in nodes]
    # One server under two names would get twice its slots.
    if url := _repeated([redacted(node.url) for node in nodes]):
        raise SettingsError(f"{where}nodes lists {url} twice")
    if name := _repeated([node.name for node in nodes]):
        raise SettingsError(f"{where}two nodes are named {name!r}: give each a name of its own")
    check_dns_entries(nodes, where)
    return tuple(nodes)


def _check_keys(settings: Settings, path: Path | None) -> None:
    if name := _repeated([key.name for key in settings.keys]):
        raise SettingsError(f"{path}: keys has two entries named {name!r}")
    if _repeated([key.key for key in settings.keys]):
        raise SettingsError(f"{path}: keys has two entries with the same key")
    if settings.access.metrics_key in [key.key for key in settings.keys]:
        raise SettingsError(f"{path}: access.metrics_key is also one of keys: give it a value of its own")


def _repeated(items: list[str]) -> str | None:
    return next((item for i, item in enumerate(items) if item in items[:i]), None)
