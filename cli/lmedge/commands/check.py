"""`lmedge check`."""

import asyncio
import os
from pathlib import Path

from lmedge.commands.check_nodes import asked_once, check_models
from lmedge.commands.serve import advice_for
from lmedge.failure import CommandError
from lmedge.server.redis_wiring import open_link
from lmedge.terminal import say
from lmedge.views import print_nodes
from lmedge_config.addresses import is_loopback, redacted
from lmedge_config.issued_keys import with_stored_keys
from lmedge_config.loading import settings_file
from lmedge_config.overrules import unmatched_overrules
from lmedge_config.schema import Settings
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from lmedge_proxy.registry.store import FILE_NAME, RegistryError, TraceStore
from lmedge_proxy.status import node_statuses
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.resources import Reading

# An exporter is read twice, this far apart, for its rates.
_RATE_S = 0.5


def run_check(settings: Settings, config: Path | None) -> None:
    path, settings = settings_file(config), with_stored_keys(settings)
    say(f"Settings: {path} is valid" if path else "Settings: no file, so flags, variables and defaults hold")
    _describe_access(settings)
    problems = asyncio.run(_check_nodes(settings))
    problems += asyncio.run(_check_redis(settings)) if settings.redis else []
    problems += _check_registry(Path(settings.data_dir))
    if problems:
        raise CommandError("\n".join(problems))
    say("All is well.", "green")


def _describe_access(settings: Settings) -> None:
    say(f"Access: on {settings.host}, {'with a key' if settings.keys else 'with no key'}")
    if settings.keys and not any(key.admin for key in settings.keys):
        say("No key has `admin: true`, so the status and the list of traces cannot be read over HTTP.", "yellow")
    if not (is_loopback(settings.host) or settings.access.metrics_key):
        say("Anyone who can reach the port can read /metrics. Set access.metrics_key.", "yellow")


async def _check_nodes(settings: Settings) -> list[str]:
    dns = DnsNodes()
    cluster = await asked_once(await dns.resolved(settings))
    problems = [*dns.faults, *(f"The name {name} has no address." for name in dns.empty_names)]
    problems += await _check_monitoring(cluster)
    say("Nodes:")
    print_nodes(node_statuses(cluster))
    for name, target in settings.aliases.items():
        if target and cluster.names.resolve(target) is None:
            say(f"The alias {name} leads to {target}, which no node in reach has.", "yellow")
    for key in settings.keys:
        allowed = AllowedModels(cluster, key.models)
        if cluster.tags and not (allowed.tags() or allowed.virtual() or any(map(allowed.select, key.models))):
            say(f"The key {key.name} may use no model that a node in reach has (keys.models).", "yellow")
    problems += unmatched_overrules(settings.routing, cluster.tags, cluster.names.general)
    problems += await check_models(cluster)
    if down := [node.name for node in cluster.nodes.values() if not node.healthy]:
        return [*problems, f"No answer from {', '.join(down)}.\n{advice_for(node_statuses(cluster))}"]
    if cluster.nodes and not cluster.available_tags():
        problems.append("No node has a model. Add one, as with `ollama pull llama3.2`.")
    return problems


async def _check_monitoring(cluster: Cluster) -> list[str]:
    monitor = Monitor(cluster)
    if not monitor.configured:
        return []
    await monitor.read()
    if not monitor.faults and any(node.exporter for node in cluster.settings.nodes):
        await asyncio.sleep(_RATE_S)
        await monitor.read()
    unread = [name for name, node in cluster.nodes.items() if node.resources.reading == Reading()]
    say(f"Monitoring: {len(cluster.nodes) - len(unread)} of {len(cluster.nodes)} nodes have readings")
    if unread and not monitor.faults:
        say(f"Nothing is read of {', '.join(unread)}. Set nodes.instance or nodes.exporter.", "yellow")
    return list(monitor.faults)


async def _check_redis(settings: Settings) -> list[str]:
    try:
        async with open_link(settings, must_answer=True):
            say(f"Redis: {redacted(settings.redis or '')} answers")
    except CommandError as error:
        return [str(error)]
    return []


def _check_registry(data_dir: Path) -> list[str]:
    nearest = next(folder for folder in (data_dir, *data_dir.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        return [f"Traces cannot be kept in {data_dir}: {nearest} is not a folder that can be written."]
    try:
        if (data_dir / FILE_NAME).exists():
            TraceStore(data_dir, read_only=True).close()
    except RegistryError as error:
        return [str(error)]
    say(f"Traces: {data_dir}")
    return []
