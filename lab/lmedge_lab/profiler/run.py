"""Keeps each node busy with one task at a time, until the work or the budget ends."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from lmedge_lab.graders.embedders import EmbedderError
from lmedge_lab.profiler.client import ProxyError
from lmedge_lab.profiler.examiner import Examiner
from lmedge_lab.profiler.schedule import Schedule, Task
from lmedge_proxy.status import NodeStatus

Ending = Literal["finished", "budget", "stuck"]

_NOBODYS_FAULT = ("wait_exceeded", "buffer_full")


@dataclass(frozen=True)
class Patience:
    retry_s: float = 2.0
    """A node's rest after a failure, and the longest time between two looks at the cluster."""
    outage_s: float = 30.0
    """How long to wait for the proxy, or for a node without which nothing can go on."""


class Run:
    def __init__(
        self,
        examiner: Examiner,
        schedule: Schedule,
        on_finished: Callable[[], None] = lambda: None,
        patience: Patience = Patience(),
    ) -> None:
        self._examiner, self._schedule = examiner, schedule
        self._on_finished, self._patience = on_finished, patience
        self._busy: dict[str, asyncio.Task[None]] = {}
        self.setbacks: Counter[str] = Counter()
        """What went wrong, and how often."""

    async def until_done(self, budget_s: float | None = None) -> Ending:
        """However it ends, requests in flight are cancelled, which frees their nodes."""
        try:
            async with asyncio.timeout(budget_s):
                await self._keep_busy()
        except TimeoutError:
            return "budget"
        finally:
            for work in self._busy.values():
                work.cancel()
            await asyncio.gather(*self._busy.values(), return_exceptions=True)
        return "stuck" if self._schedule.left else "finished"

    async def _keep_busy(self) -> None:
        nodes = self._examiner.scope.held
        active_at = time.monotonic()
        while True:
            up = await self._nodes_up()
            for node in up:
                if node.name in nodes and node.name not in self._busy and (task := self._schedule.take(node.name, up)):
                    self._busy[node.name] = asyncio.create_task(self._attempt(task))
            if self._busy:
                await asyncio.wait(self._busy.values(), timeout=self._patience.retry_s, return_when="FIRST_COMPLETED")
                for name in [name for name, work in self._busy.items() if work.done()]:
                    self._busy.pop(name).result()
                active_at = time.monotonic()
            elif not (awaited := list(filter(self._schedule.could_use, nodes))):
                return
            elif time.monotonic() - active_at < self._patience.outage_s:
                await asyncio.sleep(self._patience.retry_s)
            else:
                self.setbacks[f"Gave up waiting for {', '.join(awaited)}."] += 1
                return

    async def _nodes_up(self) -> list[NodeStatus]:
        try:
            return [node for node in (await self._examiner.client.status()).nodes if node.usable]
        except ProxyError as error:
            if error.status in (401, 403):
                raise
            self.setbacks[str(error)] += 1
            return []

    async def _attempt(self, task: Task) -> None:
        try:
            await self._examiner.carry_out(task)
        except EmbedderError as error:
            self.setbacks[f"An answer could not be graded: {error}"] += 1
            self._schedule.put_back(task, hopeless=True)
        except ProxyError as error:
            if error.status in (401, 403):
                raise
            await self._recover(task, error)
        else:
            self._schedule.finish(task)
            self._on_finished()

    async def _recover(self, task: Task, error: ProxyError) -> None:
        where = f"{self._examiner.scope.held[task.node][task.digest].name} on {task.node}"
        if error.code in _NOBODYS_FAULT:
            self.setbacks[f"{where} had to wait, and was asked again ({error.code})."] += 1
            self._schedule.put_back(task)
        elif error.code == "context_length_exceeded":
            self.setbacks[f"{where}: a prompt does not fit its context."] += 1
            self._schedule.put_back(task, hopeless=True)
            return
        else:
            self.setbacks[f"{where}: {error}"] += 1
            self._schedule.put_back(task, failed=True)
        await asyncio.sleep(self._patience.retry_s)
