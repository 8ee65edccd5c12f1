"""The state of one simulated node, and what a test may observe of it."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any

from aiohttp import web

from lmedge_lab.catalog import CATALOG, SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import CHARS_PER_TOKEN
from lmedge_lab.standin.bodies import ModelBody
from lmedge_lab.standin.library import Library
from lmedge_lab.standin.options import read_keep_alive_s, read_options
from lmedge_lab.standin.runners import Runner, Runners, choose_setup
from lmedge_lab.standin.script import Fault, Hold, Replay, Scripted

_REQUESTS_KEPT = 1000


class Node:
    def __init__(
        self, device: Device, tags: Iterable[SimulatedTag | str], time_scale: float, exact_timings: bool
    ) -> None:
        self.device = device
        self.time_scale = time_scale
        """Multiplies load, prefill and decode times. Keep-alive stays on the wall clock."""
        self.exact_timings = exact_timings
        """Answers report the device's load, prefill and decode times, not the clock's.

        A router then takes neither a hold nor a pause of this process for a slow node.
        """
        self.chars_per_token = CHARS_PER_TOKEN
        self.leaves_turn_open = False  # whether its templates continue a last message of the assistant's

        self.requests: deque[dict[str, Any]] = deque(maxlen=_REQUESTS_KEPT)
        """The latest bodies sent to /api/chat and /api/generate, oldest first."""
        self.request_headers: deque[Mapping[str, str]] = deque(maxlen=_REQUESTS_KEPT)
        self.active = 0
        """Generation requests inside the server, including those that wait for a load or a slot."""
        self.peak_active = 0
        self.inside: dict[int, web.Request] = {}
        self.peak_connected = 0
        """As `peak_active`, less those whose client had hung up and whose handler had yet to learn of it."""
        self.cancelled = 0
        """Generation requests whose client hung up."""

        self.serving = False
        self.streams = 0
        self.pending: deque[Scripted] = deque()
        self.respond: Callable[[str, str], Scripted | None] | None = None
        """Given the tag and the last message, scripts a request for which nothing is pending."""
        self.embedding_requests: deque[dict[str, Any]] = deque(maxlen=_REQUESTS_KEPT)
        self.pending_embeddings: deque[Hold | Fault | Replay] = deque()
        """As `pending`, for /api/embed. A fault other than `hang` or `disconnect` is its status and message."""
        self.runners = Runners()
        self.library = Library()
        for tag in tags:
            self.install(tag)

    @property
    def loads(self) -> list[tuple[str, int]]:
        """The tag and window of every load that finished."""
        return self.runners.loads

    def install(self, tag: SimulatedTag | str) -> None:
        """Takes a tag, or the name of one in the catalog."""
        self.library.add(CATALOG[tag] if isinstance(tag, str) else tag)

    def uninstall(self, name: str) -> None:
        self.runners.expire(self.library.find(name).tag)
        self.library.remove(name)

    def script(self, *items: Scripted) -> None:
        """Each generation request takes the next item as it arrives, even if it is then refused."""
        self.pending.extend(items)

    def hold_load(self) -> Hold:
        """Pauses the next load until the hold is released. A client that hangs up meanwhile kills that load."""
        self.runners.holds.append(hold := Hold())
        return hold

    def runner_for(self, tag: SimulatedTag, body: ModelBody, shift: bool = True) -> AbstractAsyncContextManager[Runner]:
        setup = choose_setup(self.device, tag, read_options(body.options), shift)
        return self.runners.use(self.device, tag, setup, read_keep_alive_s(body.keep_alive), self.time_scale)
