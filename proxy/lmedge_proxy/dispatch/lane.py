"""A queue with slots of its own: reads its buffer, commits a plan, and tells each waiting request where it goes."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from lmedge_predictors.tag import Tag
from lmedge_proxy.errors import RequestError, internal
from lmedge_proxy.lifecycle import refusals
from lmedge_router.buffer.interface import Backlog, EpochBuffer
from lmedge_router.state.changes import Effects
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement, Ticket

logger = logging.getLogger(__name__)

# None asks for a new ticket, because the candidates have changed since this one was made.
WaitResult = Placement | RequestError | None
_DEGRADED_MULTIPLIER = 3.0
# After an epoch that starts nothing from a backlog over _DEEP, the lane rests for _REST times the epoch's length. A
# flood of arrivals is then planned in batches, and leaves the processor to the running streams.
_DEEP, _REST, _LONGEST_REST_S = 256, 9, 0.1
_MOST_UNKNOWN_NODES = 64


class Lane(ABC):
    def __init__(self, cluster: Cluster, buffer: EpochBuffer) -> None:
        self._cluster = cluster
        self._turns: dict[str, asyncio.Future[WaitResult]] = {}
        self._under_way: Counter[tuple[str, str, str]] = Counter()
        self._new: set[str] = set()  # our tickets that are yet to be placed or deferred
        # Another replica gave our tickets to these nodes, which are unknown here: DNS and reloads reach each in turn.
        self._unknown_nodes: deque[str] = deque(maxlen=_MOST_UNKNOWN_NODES)
        self._loads: dict[str, asyncio.Task[Any]] = {}  # by ticket: the loads whose clients have left
        self._abandoned: set[str] = set()  # those tickets, until the buffer has stopped listing them too
        self._detached: dict[str, asyncio.Task[None]] = {}
        self._has_started = False  # whether this epoch has started a request
        self.buffer = buffer
        self.backlog = Backlog((), ())
        self.on_read: Callable[[Backlog], None] | None = None  # is shown each epoch's backlog, before the plan

    @property
    def timeout_multiplier(self) -> float:
        """Without Redis, replicas may overfill a node, and a request that queues inside the node is silent."""
        return _DEGRADED_MULTIPLIER * self.buffer.replicas if self.buffer.fault else 1.0

    @property
    @abstractmethod
    def _slots(self) -> dict[str, int]: ...

    @abstractmethod
    async def _plan(self) -> None:
        """Starts what can be started of a backlog that has just been read."""

    @abstractmethod
    def _next_at(self, now: float) -> float:
        """When to plan again if nothing happens."""

    def reconfigure(self) -> None:
        """Every waiting request gets a ticket under the new settings."""
        self.requeue()
        self.buffer.wake()

    def check_room(self, ticket: Ticket) -> None:
        """A user who has nothing under way may go a little past the limit, so that another's flood shuts no one out."""
        most = self._cluster.settings.limits.waiting
        if len(self._turns) < most:
            return
        slots = sum(self._slots.values())
        # Tickets that the next epoch will start are not counted as waiting.
        started = sum(turn.done() for turn in self._turns.values())
        unplanned = len(self._turns) - started - len(self.backlog.waiting)
        waiting = len(self._turns) - started - max(min(unplanned, slots - len(self.backlog.running)), 0)
        if waiting >= most + (0 if self._under_way[_party(ticket)] else most // 10):
            raise refusals.buffer_full(most, self.backlog.running, self.buffer.now())

    @contextlib.contextmanager
    def holding(self, ticket: Ticket) -> Iterator[asyncio.Future[WaitResult]]:
        """The one owner of a ticket and of its slot. Leaving frees both, unless the slot is kept for a load."""
        turn = self._turns[ticket.id] = asyncio.get_running_loop().create_future()
        self._under_way[user := _party(ticket)] += 1
        self._new.add(ticket.id)
        unknown = tuple(name for name in self._unknown_nodes if name not in self._cluster.nodes)
        self.buffer.add(replace(ticket, avoid=ticket.avoid.union(unknown)) if unknown else ticket)
        try:
            yield turn
        finally:
            del self._turns[ticket.id]
            self._new.discard(ticket.id)
            self._under_way[user] -= 1
            if not self._under_way[user]:
                del self._under_way[user]
            if ticket.id not in self._loads:
                self._free(ticket.id)

    def keep_for_load(self, placement: Placement, task: asyncio.Task[Any]) -> None:
        """Called inside `holding`. The slot passes to the task, which the lane cancels when it stops."""
        self._loads[placement.ticket_id] = task
        self._abandoned.add(placement.ticket_id)
        task.add_done_callback(lambda _: self._free(placement.ticket_id))

    def run_detached(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Starts work that no client waits for, unless work of that name is under way. It ends with the lane."""
        if name not in self._detached:
            self._detached[name] = task = asyncio.create_task(work())
            task.add_done_callback(lambda _: self._detached.pop(name))

    def _free(self, ticket_id: str) -> None:
        self._loads.pop(ticket_id, None)
        self.buffer.remove(ticket_id)
        # Until the next epoch, a request that arrives must not take this slot for busy.
        running = [placement for placement in self.backlog.running if placement.ticket_id != ticket_id]
        self.backlog = Backlog(self.backlog.waiting, running)

    def placement_from(self, turn: WaitResult) -> Placement | None:
        """None if the request needs a new ticket."""
        if isinstance(turn, RequestError):
            raise turn
        if turn and turn.node not in self._cluster.nodes and turn.node not in self._unknown_nodes:
            self._unknown_nodes.append(turn.node)
        return turn if self.buffer.is_current else None

    def uses(self, node: Node, tag: Tag, but_ticket_id: str = "") -> bool:
        """Whether a request is running on that tag's runner, or loading it."""
        here = (p for p in self.backlog.running if p.node == node.name and p.ticket_id != but_ticket_id)
        return any(p.tag in node.tags and node.tags[p.tag].weights == tag.weights for p in here)

    def requeue(self) -> None:
        self._end_waits(self._turns, None)

    async def run(self) -> None:
        try:
            await self._epochs_for_ever()
        finally:
            # Detached work that is cancelled can leave a load behind, so this repeats until nothing is left.
            while tasks := [*self._detached.values(), *self._loads.values()]:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _epochs_for_ever(self) -> None:
        while True:
            began, self._has_started = self.buffer.now(), False
            try:
                await self._epoch()
            except Exception:
                logger.exception("An epoch failed")
                self._end_waits(self._turns, internal())
            if len(self.backlog.waiting) > _DEEP and not self._has_started:
                await asyncio.sleep(min(_REST * (self.buffer.now() - began), _LONGEST_REST_S))
            now = self.buffer.now()
            await self.buffer.changed(self._next_at(now) - now)

    async def _epoch(self) -> None:
        self.backlog = await self.buffer.read()
        if self._abandoned:
            self._abandoned &= {*self._loads, *(placement.ticket_id for placement in self.backlog.running)}
        if self.on_read:
            self.on_read(self.backlog)
        # Another process on the same buffer may have placed a ticket of ours.
        self._deliver(self.backlog.running)
        await self._plan()

    async def _commit(self, placements: Sequence[Placement]) -> None:
        started = await self.buffer.commit(placements, self._slots)
        self._has_started = bool(started)
        ids = {placement.ticket_id for placement in started}
        self.backlog = Backlog([t for t in self.backlog.waiting if t.id not in ids], [*self.backlog.running, *started])
        self._deliver(started)

    def _deliver(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            if (turn := self._turns.get(placement.ticket_id)) and not turn.done():
                self._new.discard(placement.ticket_id)
                turn.set_result(placement)

    def _end_waits(self, ticket_ids: Iterable[str], reason: RequestError | None) -> None:
        for ticket_id in ticket_ids:
            if (turn := self._turns.get(ticket_id)) and not turn.done():
                self.buffer.remove(ticket_id)
                self._new.discard(ticket_id)
                turn.set_result(reason)


def _party(ticket: Ticket) -> tuple[str, str, str]:
    """A user's background work counts apart, so that their own batch does not shut out their chat."""
    return ticket.owner, ticket.user, ticket.priority


def notify(lanes: Iterable[Lane], effects: Effects) -> None:
    """Has the lanes follow a change to a node."""
    for lane in lanes:
        if Effects.REQUEUE in effects:
            lane.requeue()
        if Effects.REPLAN in effects:
            lane.buffer.wake()
