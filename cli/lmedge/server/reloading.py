"""Puts new settings in force in a running server."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from lmedge.server.settings_source import SettingsSource, Version
from lmedge_config.addresses import is_loopback
from lmedge_config.issued_keys import listed_keys
from lmedge_config.schema import Settings, SettingsError
from lmedge_proxy.api.proxy import Proxy

logger = logging.getLogger(__name__)

_POLL_S = 0.25
_HANDOVER_S = 2.0
_NEED_RESTART = ("host", "port", "data_dir", "redis", "redis_prefix", "workers", "log_format")
# These decide which tag may answer a request.
_STALE_ANSWERS = ("aliases", "routing", "keys", "access", "cache")


async def follow_settings(
    source: SettingsSource,
    proxy: Proxy,
    asked: asyncio.Event,
    on_reload: Callable[[Settings, Version], None] | None = None,
) -> None:
    """Reloads when `asked` is set, or when the file has changed and then stayed the same for one poll."""
    tried = seen = source.first_version
    while True:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_POLL_S):
                await asked.wait()
        signalled = asked.is_set()
        asked.clear()
        before, seen = seen, await asyncio.to_thread(source.version)
        if signalled or (seen == before and seen != tried):
            tried = seen
            if (loaded := await _reload(source, seen, proxy, signalled)) and on_reload:
                on_reload(loaded, seen)


async def follow_names(proxy: Proxy) -> None:
    """Nodes come and go with the addresses of the entries that have `dns`."""
    while True:
        proxy.metrics.note_nodes(proxy.dispatcher.cluster.nodes, time.monotonic())
        await asyncio.sleep(proxy.settings.discovery_s)
        async with proxy.dns.changing:
            if not any(entry.dns for entry in proxy.dns.listed):
                continue
            new = await proxy.dns.resolved(replace(proxy.settings, nodes=proxy.dns.listed))
            before, after = ({node.name for node in settings.nodes} for settings in (proxy.settings, new))
            for name in sorted(before ^ after):
                logger.info("Node %s has %s DNS", name, "appeared in" if name in after else "left")
            await _hand_over(proxy, new)


async def _reload(source: SettingsSource, version: Version, proxy: Proxy, signalled: bool) -> Settings | None:
    fault: str | None = None
    try:
        loaded = await asyncio.to_thread(source.reload, version, bool(listed_keys(proxy.settings)) and not signalled)
        if loaded is None:
            return None
        await apply_settings(proxy, loaded)
    except SettingsError as error:
        fault = f"The settings were not reloaded, and the old ones stay: {error}"
        logger.error("%s", fault)
    except Exception:
        fault = "Reloading the settings failed unexpectedly. The log has the cause."
        logger.exception("Reloading the settings failed")
    else:
        logger.info("Reloaded the settings")
    proxy.settings_faults[:] = [fault] if fault else []
    proxy.metrics.count_reload(accepted=fault is None)
    return None if fault else loaded


def keeping_fixed(old: Settings, loaded: Settings) -> Settings:
    return replace(loaded, **{name: getattr(old, name) for name in _NEED_RESTART})


async def apply_settings(proxy: Proxy, loaded: Settings) -> None:
    """Raises SettingsError, having changed nothing, if they would open the server to the network."""
    old = proxy.settings
    new = proxy.maintenance.keyring.added_to(keeping_fixed(old, loaded))
    if not (new.keys or new.access.allow_no_keys or is_loopback(new.host)):
        raise SettingsError(f"the server is listening on {new.host}, which needs keys or access.allow_no_keys")
    if waiting := _differing(old, loaded, _NEED_RESTART):
        logger.warning("Restart LMEdge to change %s", ", ".join(waiting))
    async with proxy.dns.changing:
        await _hand_over(proxy, await proxy.dns.resolved(new))


async def _hand_over(proxy: Proxy, new: Settings) -> None:
    old = proxy.settings
    names, urls = {node.name for node in new.nodes}, {node.url for node in new.nodes}
    leaving = [node for node in old.nodes if node.name not in names and node.url not in urls]
    if leaving and not names <= {node.name for node in old.nodes}:
        # Until their successors have listed their tags, waiting requests would have nowhere to go.
        _put_in_force(proxy, replace(new, nodes=(*new.nodes, *leaving)))
        await proxy.dispatcher.discovery.first_round(_HANDOVER_S)
    _put_in_force(proxy, new)


def _put_in_force(proxy: Proxy, settings: Settings) -> None:
    """With no await, so that no request or epoch sees half of the change."""
    dispatcher, old = proxy.dispatcher, proxy.settings
    settings = proxy.maintenance.keyring.added_to(settings)
    # The order of aliases counts, which the equality of dictionaries ignores.
    reordered = list(old.aliases) != list(settings.aliases)
    if settings == old and not reordered:
        return
    dispatcher.cluster.reconfigure(settings)
    dispatcher.discovery.reconfigure()
    proxy.maintenance.drains.enforce()
    for lane in proxy.lanes:
        lane.reconfigure()
    proxy.recorder.reconfigure(settings.registry)
    if reordered or _differing(old, settings, _STALE_ANSWERS):
        dispatcher.cache.clear()


def _differing(old: Settings, new: Settings, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(old, name) != getattr(new, name)]
