"""Turns each entry with `dns: true` into a node for every address of its name."""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from urllib.parse import urlsplit

from msgspec.structs import replace

from lmedge_config.addresses import reachable_host
from lmedge_config.schema import NodeSettings, Settings
from lmedge_proxy.backends.shortages import shortage

logger = logging.getLogger(__name__)

_WAIT_S = 2.0
# These errors mean that the name has no address. Any other is the resolver's own failure.
_NO_ADDRESS = (socket.EAI_NONAME, getattr(socket, "EAI_NODATA", socket.EAI_NONAME))


class DnsNodes:
    def __init__(self) -> None:
        self.listed: tuple[NodeSettings, ...] = ()  # the entries as the settings have them
        self.changing = asyncio.Lock()  # held by whoever puts other nodes in force
        self._answers: dict[str, list[str]] = {}
        self._faults: dict[str, str] = {}
        self._lookups: dict[str, asyncio.Future[list[str] | Exception]] = {}

    @property
    def faults(self) -> list[str]:
        return [self._faults[host] for host in dict.fromkeys(self._names()) if host in self._faults]

    @property
    def empty_names(self) -> list[str]:
        return [host for host in dict.fromkeys(self._names()) if self._answers.get(host) == []]

    async def resolved(self, settings: Settings) -> Settings:
        """Returns the settings with nodes in place of names. A name whose lookup fails or is slow keeps its nodes."""
        self.listed = settings.nodes
        ports = {urlsplit(entry.url).port for entry in self.listed if entry.dns}
        # An entry without `dns` is looked up too, if it could be one of the same servers.
        hosts = {_host(entry.url) for entry in self.listed if urlsplit(entry.url).port in ports}
        self._answers = {host: found for host, found in self._answers.items() if host in hosts}
        self._faults = {host: fault for host, fault in self._faults.items() if host in hosts}
        self._lookups = {host: self._lookups.get(host) or _look_up(host) for host in hosts}
        if not hosts:
            return settings
        await asyncio.wait(self._lookups.values(), timeout=_WAIT_S)
        for host in hosts:
            self._note(host, self._lookups.pop(host).result() if self._lookups[host].done() else TimeoutError("slow"))
        return replace(settings, nodes=tuple(self._nodes()))

    def _names(self) -> Iterator[str]:
        return (_host(entry.url) for entry in self.listed if entry.dns)

    def _note(self, host: str, answer: list[str] | Exception) -> None:
        if isinstance(answer, list):
            self._answers[host] = answer
            self._faults.pop(host, None)
        elif host not in self._faults:
            cause = "no answer in time" if isinstance(answer, TimeoutError) else getattr(answer, "strerror", answer)
            self._faults[host] = f"The name {host} cannot be looked up ({cause}), so its last addresses stay."
            logger.warning("%s", self._faults[host])

    def _nodes(self) -> Iterator[NodeSettings]:
        taken = {_server(entry, at) for entry in self.listed if not entry.dns for at in self._addresses(entry)}
        for entry in self.listed:
            if not entry.dns:
                yield entry
                continue
            addresses = self._addresses(entry)
            four, six = [at for at in addresses if ":" not in at], [at for at in addresses if ":" in at]
            # DNS does not say which addresses are one server's, unless there is only one of each family.
            is_known_by_six = len(four) == len(six) == 1 and _server(entry, six[0]) in taken
            for address in () if is_known_by_six else four or six:
                if _server(entry, address) not in taken:
                    yield _node_at(entry, address)
            taken.update(_server(entry, address) for address in addresses)

    def _addresses(self, entry: NodeSettings) -> list[str]:
        return self._answers.get(_host(entry.url), [])


def _look_up(host: str) -> asyncio.Future[list[str] | Exception]:
    """Each lookup has its own thread, since one that hangs cannot be cancelled and must not hold up the exit."""
    answer: Future[list[str] | Exception] = Future()
    answer.set_running_or_notify_cancel()

    def ask() -> None:
        try:
            answer.set_result(_addresses_of(host))
        except (OSError, ValueError, MemoryError) as error:
            answer.set_result(_failed(error))

    try:
        threading.Thread(target=ask, name=f"look up {host}", daemon=True).start()
    except RuntimeError as error:
        answer.set_result(_failed(error))
    return asyncio.wrap_future(answer)


def _failed(error: Exception) -> list[str] | Exception:
    if cause := shortage(error):
        return RuntimeError(f"LMEdge {cause}")
    return [] if isinstance(error, socket.gaierror) and error.errno in _NO_ADDRESS else error


def _addresses_of(host: str) -> list[str]:
    found = {ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)}
    # Resolvers that block a name answer 0.0.0.0, which would lead to this machine.
    plain = {getattr(address, "ipv4_mapped", None) or address for address in found if not address.is_unspecified}
    return [str(address) for address in sorted(plain, key=lambda address: (address.version, address.packed))]


def _host(url: str) -> str:
    return urlsplit(url).hostname or ""


def _server(entry: NodeSettings, address: str) -> tuple[str, int | None, str]:
    parts = urlsplit(entry.url)
    return address, parts.port, parts.path


def _node_at(entry: NodeSettings, address: str) -> NodeSettings:
    exporter = entry.exporter and _moved(entry.exporter, address)
    return replace(entry, url=_moved(entry.url, address), name=f"{entry.name}/{address}", dns=False, exporter=exporter)


def _moved(url: str, address: str) -> str:
    parts = urlsplit(url)
    credentials, at, _ = parts.netloc.rpartition("@")
    return parts._replace(netloc=f"{credentials}{at}{reachable_host(address)}:{parts.port}").geturl()
