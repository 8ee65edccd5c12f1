"""Which models are in memory.

The rules kept here are Ollama's. There is one runner for each weights file. A request that suits a resident
runner goes straight to it. All others wait in one line, for one load at a time. A busy runner is never
unloaded, and goes on taking requests while a load waits for it.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from lmedge_lab.catalog import SimulatedTag
from lmedge_lab.devices import Device
from lmedge_lab.prompt_text import PromptCache
from lmedge_lab.residency import DEFAULT_KEEP_ALIVE_S, in_the_way, slots_for, window_for
from lmedge_lab.standin.options import Options
from lmedge_lab.standin.script import Hold
from lmedge_lab.standin.wire import RefusalError

_FOREVER_S = 2**63 / 1e9
_OUT_OF_MEMORY = "llama-server process has terminated: out of memory: failed to allocate {} bytes"


@dataclass(frozen=True)
class Setup:
    """What is fixed at load time. Any difference means a reload."""

    window: int
    slots: int
    shift: bool
    options: Mapping[str, Any]


def choose_setup(device: Device, tag: SimulatedTag, options: Options, shift: bool = True) -> Setup:
    return Setup(window_for(device, tag, options.num_ctx), slots_for(device, tag), shift, options.load_time)


class Runner:
    def __init__(self, tag: SimulatedTag, setup: Setup) -> None:
        self.tag = tag
        self.setup = setup
        self.memory_bytes = tag.memory_bytes(setup.window, setup.slots)
        self.slots = asyncio.Semaphore(setup.slots)
        self.cache = PromptCache(setup.slots)
        self.keep_alive_s = DEFAULT_KEEP_ALIVE_S
        self.idle_since = datetime.now(UTC)
        self.users = 0
        self.idle = asyncio.Event()

    @property
    def expires_at(self) -> datetime:
        return self.idle_since + timedelta(seconds=min(self.keep_alive_s, _FOREVER_S))


class Runners:
    def __init__(self) -> None:
        self.loads: list[tuple[str, int]] = []
        self.holds: deque[Hold] = deque()
        self._by_weights: dict[str, Runner] = {}
        self._load_line = asyncio.Lock()

    def resident(self) -> list[Runner]:
        self._drop_expired()
        return list(self._by_weights.values())

    def expire(self, tag: SimulatedTag) -> None:
        """Unload as soon as the runner is idle."""
        if runner := self._by_weights.get(tag.weights_name):
            runner.keep_alive_s = 0

    def kill(self, tag: SimulatedTag) -> None:
        self._by_weights.pop(tag.weights_name, None)

    def reset(self) -> None:
        self._by_weights.clear()
        self._load_line = asyncio.Lock()

    @asynccontextmanager
    async def use(
        self, device: Device, tag: SimulatedTag, setup: Setup, keep_alive_s: float | None, time_scale: float
    ) -> AsyncIterator[Runner]:
        runner = self._suitable(tag, setup)
        if runner is None:
            async with self._load_line:
                runner = self._suitable(tag, setup) or await self._load(device, Runner(tag, setup), time_scale)
        if keep_alive_s is not None:
            runner.keep_alive_s = keep_alive_s
        runner.users += 1
        runner.idle.clear()
        try:
            yield runner
        finally:
            runner.users -= 1
            if not runner.users:
                runner.idle_since = datetime.now(UTC)
                runner.idle.set()

    def _drop_expired(self) -> None:
        now = datetime.now(UTC)
        self._by_weights = {
            weights: runner for weights, runner in self._by_weights.items() if runner.users or runner.expires_at > now
        }

    def _suitable(self, tag: SimulatedTag, setup: Setup) -> Runner | None:
        self._drop_expired()
        runner = self._by_weights.get(tag.weights_name)
        return runner if runner and runner.setup == setup else None

    async def _load(self, device: Device, runner: Runner, time_scale: float) -> Runner:
        while victim := in_the_way(device, self.resident(), runner):
            if victim.users:
                await victim.idle.wait()
            else:
                self.kill(victim.tag)
        if runner.memory_bytes > device.memory_bytes:
            raise RefusalError(500, _OUT_OF_MEMORY.format(runner.memory_bytes))
        if self.holds:
            await self.holds.popleft().pause()
        await asyncio.sleep(device.load_s(runner.tag.file_bytes) * time_scale)
        runner.idle_since = datetime.now(UTC)
        self._by_weights[runner.tag.weights_name] = runner
        self.loads.append((runner.tag.name, runner.setup.window))
        return runner
