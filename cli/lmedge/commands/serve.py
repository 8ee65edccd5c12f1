"""`lmedge serve`."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from lmedge.server.background import in_background
from lmedge.server.collector import collect_when_quiet
from lmedge.server.logs import start_logging
from lmedge.server.reloading import follow_settings
from lmedge.server.runtime import allow_many_connections
from lmedge.server.settings_source import SettingsSource
from lmedge.server.wiring import Serving, serving
from lmedge.terminal import say
from lmedge.views import print_nodes
from lmedge_config.addresses import is_loopback, redacted
from lmedge_config.schema import Settings
from lmedge_proxy.status import NodeStatus, node_statuses

logger = logging.getLogger(__name__)

_STARTING = (
    "Start Ollama there with `ollama serve`. On another machine it needs OLLAMA_HOST=0.0.0.0.\n"
    "For another server, give its port: 8080 for llama-server or llama-swap, 8000 for vLLM, 1234 for LM Studio.\n"
    "Name nodes with --node URL, or try LMEdge with none: `lmedge demo`."
)
_ANSWERED = ("answered", "lists", "did not answer /", "is LMEdge")


def advice_for(nodes: Sequence[NodeStatus]) -> str:
    """A node that has answered is running, and its own line says what is wrong with it."""
    is_silent = any(node.fault and not node.fault.startswith(_ANSWERED) for node in nodes)
    return _STARTING if is_silent else "The server there is running. The list above says what is wrong."


def run_server(source: SettingsSource) -> None:
    run_loop(serve_until_stopped(source.first, source=source), source.first.log_format)


def run_loop(work: Coroutine[Any, Any, None], log_format: str = "text") -> None:
    start_logging(log_format)
    # The modules stay for good, and walking them would stall every stream at each full collection.
    gc.freeze()

    async def run() -> None:
        async with in_background(collect_when_quiet()):
            await work

    if sys.platform == "win32":
        asyncio.run(run())
    else:
        import uvloop

        allow_many_connections()
        uvloop.run(run())


async def serve_until_stopped(
    settings: Settings,
    simulated: bool = False,
    source: SettingsSource | None = None,
    beside: Callable[[str], Coroutine[Any, Any, None]] | None = None,
) -> None:
    """`beside` is given the server's URL, and runs until the server is told to stop."""
    stopping, reloading = asyncio.Event(), asyncio.Event()
    server: Serving | None = None

    def stop() -> None:
        if server and stopping.is_set():
            server.http.hurried = True
        stopping.set()

    handlers: dict[int, Callable[[], None]] = {signal.SIGINT: stop, signal.SIGTERM: stop}
    if sys.platform != "win32" and source:
        handlers[signal.SIGHUP] = reloading.set
    # From before start-up, when a signal would otherwise kill the process.
    with handling(handlers):
        async with serving(settings, simulated) as server:
            announce(server)
            async with (
                in_background(follow_settings(source, server.proxy, reloading)) if source else nullcontext(),
                in_background(beside(server.url)) if beside else nullcontext(),
            ):
                await stopping.wait()
            if server.http.server_state.tasks:
                logger.info("Finishing the requests under way. Press Ctrl-C again to end them now.")


@contextmanager
def handling(handlers: Mapping[int, Callable[[], None]]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    for number in handlers:
        signal.signal(number, lambda received, _: loop.call_soon_threadsafe(handlers[received]))
    try:
        yield
    finally:
        # The process is on its way out, and its loop is about to close.
        for number in handlers:
            signal.signal(number, signal.SIG_IGN)


def announce(server: Serving) -> None:
    settings = server.proxy.settings
    nodes = node_statuses(server.proxy.dispatcher.cluster)
    if settings.log_format == "json":
        # A collector reads both streams, and expects nothing but JSON.
        for node in nodes:
            if node.fault:
                logger.warning("Node %s is down: it %s", node.name, node.fault)
        logger.info("Base URL: %s/v1", server.url)
        return
    say("Nodes", "bold")
    print_nodes(nodes)
    say()
    for name in server.proxy.dns.empty_names:
        say(f"The name {name} has no address yet. Its nodes are picked up as soon as it has.\n", "yellow")
    if not all(node.healthy for node in nodes):
        if not any(node.healthy for node in nodes):
            say("No node is in reach yet.", "yellow")
        say(f"{advice_for(nodes)}\nA node is picked up as soon as it answers.\n", "yellow")
    if not server.proxy.simulated and any(node.kind in (None, "ollama") for node in nodes):
        say("Slots:    a node's slots (--slots) should match its OLLAMA_NUM_PARALLEL, which LMEdge cannot read")
    say(f"Buffer:   {f'Redis at {redacted(settings.redis)}' if settings.redis else 'in-process'}")
    if settings.workers > 1:
        say(f"Workers:  {settings.workers}")
    say(f"Traces:   {settings.data_dir}{', with prompts and answers' if settings.registry.store_text else ''}")
    say(f"API key:  {'needed (see `lmedge keys`)' if settings.keys else 'none needed (any text will do)'}")
    say(f"Page:     {server.url}/ui/")
    say("Model:    auto")
    say(f"Base URL: {server.url}/v1", "bold")
    if not is_loopback(settings.host):
        say(f"Listening on {settings.host}: other machines use this one's name or address in that URL.")
        if not settings.keys:
            say("Anyone who can reach this port can use the nodes and read the traces. Add a key.", "yellow")
