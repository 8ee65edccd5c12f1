"""Runs one workload on one cluster under one policy, until every request has ended."""

import math
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from lmedge_lab.residency import DEFAULT_KEEP_ALIVE_S
from lmedge_lab.simulation.clock import Clock, Timer
from lmedge_lab.simulation.connection import Connection
from lmedge_lab.simulation.host import Host
from lmedge_lab.simulation.network import Trace, link_of
from lmedge_lab.simulation.outcomes import Outcome, Question
from lmedge_lab.simulation.records import Record, Run
from lmedge_lab.simulation.router import Router
from lmedge_lab.simulation.scenario import Scenario
from lmedge_lab.simulation.workload import Workload
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.request import ChatRequest, Message, Preferences
from lmedge_router.scouting import PROBE_TOKENS, first_probes, probe_request
from lmedge_router.ticket import request_id_of

# The cluster rests this long after the warm-up, so that every model unloads and each policy starts alike.
_REST_S = 4 * DEFAULT_KEEP_ALIVE_S
# A request that an idle cluster has left waiting for this many times max_wait_s would never be placed.
_STUCK_WAITS = 10


class Engine:
    def __init__(self, scenario: Scenario, workload: Workload, predictor: Predictor, lte: Sequence[Trace] = ()) -> None:
        self._scenario, self._workload = scenario, workload
        self.clock = Clock()
        links = {machine.name: link_of(machine, lte, workload.seed) for machine in scenario.machines}
        nodes = [
            replace(m.settings, bandwidth_mbps=links[m.name].mean_mbps) if m.lte and lte else m.settings
            for m in scenario.machines
        ]
        self.router = Router(nodes, scenario.routing, predictor, self._end)
        self._hosts = {m.name: Host(m, links[m.name], self.router, self.clock, self._wake) for m in scenario.machines}
        self._records: list[Record] = []
        self._open: dict[str, Record] = {}
        self._connections: dict[str, Connection] = {}
        self._scouted: set[str] = set()
        self._admitted = self._unended = 0
        self._origin = self._active_at = 0.0
        self._next_epoch = Timer()
        self._woken = False

    def warm_up(self, rest_s: float = _REST_S) -> None:
        """Sends one request at a time, so that what is learned, and in which order, does not depend on the policy."""
        clock, epoch_s = self.clock, self._scenario.routing.epoch_s
        for number, (node, tag, question) in enumerate(self._workload.warm_up, 1):
            preferences = Preferences(node=node, profiling=True)
            request = ChatRequest(tag, (Message("user", question.text),), preferences=preferences)
            self._unended += 1
            self.admit(Record(-number, "warm-up", request, question, clock.now))
            self._drain()
        # The rest ends on an epoch's boundary, so that fixed epochs fall alike however long the warm-up took.
        rested = clock.at(math.ceil((clock.now + rest_s) / epoch_s) * epoch_s, lambda: None)
        clock.run_while(lambda: rested.action)
        self._origin = clock.now

    def run(self, rest_s: float = _REST_S) -> Run:
        self.warm_up(rest_s)
        for host in self._hosts.values():
            host.begin()
        self._begin()
        self._drain()
        busy_s = {name: host.busy_s for name, host in self._hosts.items()}
        loads = {name: host.ollama.loads for name, host in self._hosts.items()}
        span_s = self.clock.now - self._origin
        return Run(self._scenario, self._records, span_s, busy_s, loads)

    def _begin(self) -> None:
        """Sets the first arrivals, and counts every request that is sure to come."""
        for index, conversation in enumerate(self._workload.conversations):
            self._unended += len(conversation.turns)
            self.clock.after(conversation.start_s, partial(self._ask, index, 0, ()))

    def _drain(self) -> None:
        self.clock.run_while(lambda: self._unended)

    def _ask(self, index: int, turn: int, history: tuple[Message, ...]) -> None:
        conversation = self._workload.conversations[index]
        question = conversation.turns[turn].question
        request = ChatRequest(self._scenario.model, (*history, Message("user", question.text)))
        arrival_s = self.clock.now - self._origin if turn else conversation.start_s
        record = Record(len(self._records), conversation.owner, request, question, arrival_s, index, turn)
        self._records.append(record)
        self.admit(record)

    def _follow(self, record: Record) -> None:
        """A user whose request failed goes on to the next question, so that every policy is asked the same."""
        index, turn, messages = record.conversation, record.turn + 1, record.request.messages
        conversation = self._workload.conversations[index]
        if conversation.title_tokens and not record.turn and not record.failure:
            question = conversation.title(record.answer)
            request = ChatRequest(self._scenario.model, (Message("user", question.text),))
            title = Record(len(self._records), record.owner, request, question, record.end_s, index, background=True)
            self._records.append(title)
            self._unended += 1
            self.clock.after(0, partial(self.admit, title))
        if turn < len(conversation.turns):
            history = messages[:-1] if record.failure else (*messages, Message("assistant", record.answer))
            self.clock.after(conversation.turns[turn].think_s, partial(self._ask, index, turn, history))

    def admit(self, record: Record) -> None:
        self._admitted += 1
        # The seed is in the id because the policy `random` draws its lots from that.
        self._open[id := f"{self._workload.seed}-{self._admitted}"] = record
        record.queued_at = self._active_at = self.clock.now
        self.router.admit(id, record.request, record.owner, self.clock.now, record.features, record.avoid)
        self._wake()

    def _wake(self) -> None:
        """Has an epoch run, after whatever else happens at this moment."""
        if not self._woken:
            self._woken = True
            self._next_epoch.cancel()
            self._next_epoch = self.clock.after(0, self._epoch)

    def _epoch(self) -> None:
        now, self._woken = self.clock.now, False
        for attempt in self.router.epoch(now, self._preempt):
            id, host = request_id_of(attempt.ticket.id), self._hosts[attempt.node.name]
            record = self._open[id]
            record.wait_s += now - record.queued_at
            self._connections[id] = Connection(attempt, record, host, self.router, self.clock, self._closed)
        self._scout()
        routing = self._scenario.routing
        if not self._connections and now - self._active_at > _STUCK_WAITS * max(routing.max_wait_s, routing.epoch_s):
            for id in list(self._open):
                self.router.end(id, "never_placed")
        if not self._woken and math.isfinite(due := self.router.next_epoch_at(now)):
            self._next_epoch = self.clock.at(max(due, math.nextafter(now, math.inf)), self._epoch)

    def _scout(self) -> None:
        for node, tag in first_probes(self.router.view(), self._scouted):
            self._scouted.add(node.name)
            self._unended += 1
            question = Question("", "probe", {tag.key: Outcome(PROBE_TOKENS + 1, False)})
            self.admit(Record(-1, "", probe_request(node, tag), question, self.clock.now))

    def _preempt(self, id: str) -> None:
        self._open[id].preemptions += 1
        self._connections[id].cancel()
        self._wake()

    def _closed(self, id: str) -> None:
        del self._connections[id]
        self._open[id].queued_at = self._active_at = self.clock.now

    def _end(self, id: str, failure: str) -> None:
        record = self._open.pop(id)
        record.wait_s += self.clock.now - record.queued_at
        record.end_s, record.failure = self.clock.now - self._origin, failure or None
        self._unended -= 1
        if record.number >= 0 and not record.background:
            self._follow(record)
