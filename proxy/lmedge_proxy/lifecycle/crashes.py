"""Keeps a request that crashes Ollama from going round the cluster, and the nodes from being blamed for it.

A node compiles a schema or a template, and looks up the tokens of a `context`, in code that a bad one can crash. A
request with any of these is a suspect. Suspects are remembered by that part and by their key, since the same part
comes again in each choice of a reply, in an SDK's retries, and with every prompt of a batch job.

Until a suspect has been seen to work, each attempt with it is a trial, which may have to wait for other trials.
"""

import asyncio
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle import refusals

logger = logging.getLogger(__name__)

_MOST_CRASHES = 2
# The shortest outlasts an SDK's retries.
_SHORTEST_S, _LONGEST_S = 10.0, 300.0
_MOST_RECORDS, _MOST_REPLIES = 4_096, 16
# Ollama can hand a request to a runner that has only just died.
_AFTERMATH_S = 2.0
# A grammar crashes a runner when the answer reaches its bad rule, which is seldom later than this.
_PROVING_TOKENS = 32
# A node is itself at fault once it has crashed under this many suspects that then worked on other nodes.
_MOST_EXCUSES = 2


class Suspect(NamedTuple):
    part: str  # its name, for the client
    fingerprint: int


@dataclass(slots=True)
class _Record:
    has_worked: bool = False
    is_under_way: bool = False  # an answer has got past its first tokens, and none has crashed since
    crashes: int = 0
    in_a_row: int = 0
    is_reported: bool = False  # the node said that its runner had crashed, and did not just lose the connection
    replies: Counter[str] = field(default_factory=Counter)  # the crashes in each
    nodes: dict[str, float] = field(default_factory=dict)  # those that it crashed of late, and when

    @property
    def is_proven(self) -> bool:
        return self.has_worked and not self.nodes

    @property
    def remembered_s(self) -> float:
        """How much longer its crashes count. Where they may be chance, that is short at first, and doubles."""
        may_be_chance = self.has_worked or not self.is_reported
        length_s = min(_SHORTEST_S * 2.0 ** min(self.crashes - 1, 9), _LONGEST_S) if may_be_chance else _LONGEST_S
        return max(self.nodes.values()) + length_s - time.monotonic()

    def refusal(self, suspect: Suspect, opening: str) -> RequestError:
        """A 400, which no SDK retries, unless all that is known is that connections were lost."""
        message = f"{opening} The likely cause is the request's {suspect.part}: simplify that, or leave it out."
        return RequestError(400 if self.is_reported else 502, "request_crashed_node", message)


def suspect_in(request: ChatRequest, owner: str) -> Suspect | None:
    completion = request.completion
    if not (request.format or request.must_call_tool or completion) or request.load_only:
        return None
    parts = {
        "tools": request.must_call_tool and request.tools,
        "schema": isinstance(request.format, dict) and request.format,
        "template": completion and completion.template,
        "context": completion and completion.context,
    }
    if not (given := {name: part for name, part in parts.items() if part}):
        return None
    return Suspect(" or ".join(given), hash((owner, msgspec.json.encode(given))))


class Crashes:
    def __init__(self) -> None:
        self._records: OrderedDict[Suspect, _Record] = OrderedDict()
        self._trials: list[tuple[str, Suspect]] = []  # running just now, each with its node
        self._changed = asyncio.Event()
        self._last_crash: dict[str, tuple[float, Suspect]] = {}  # by node
        self._excuses: dict[str, set[Suspect]] = {}  # by node: those that crashed it and then worked elsewhere

    def check(self, suspect: Suspect) -> set[str]:
        """Returns the nodes that it has crashed of late. Raises if it may not be sent to any."""
        record = self._record(suspect)
        if record.in_a_row >= _MOST_CRASHES:
            wait = f"so none is sent for another {record.remembered_s:.0f} s"
            raise record.refusal(suspect, f"Such a request has crashed Ollama twice, {wait}.")
        return set(record.nodes)

    @asynccontextmanager
    async def running(self, suspect: Suspect, node: str, patience_s: float) -> AsyncIterator[None]:
        """Wraps one attempt, once it may begin. Leaving without an error shows that the suspect can work."""
        try:
            async with asyncio.timeout(patience_s):
                while self._must_wait(suspect, node):
                    await self._changed.wait()
        except TimeoutError:
            raise refusals.waited_too_long(patience_s, for_deadline=False) from None
        if is_trial := not self._record(suspect).is_proven:
            self._trials.append((node, suspect))
        try:
            yield
            self._worked(suspect, node)
        finally:
            if is_trial:
                self._trials.remove((node, suspect))
                self._wake()

    def streamed(self, suspect: Suspect, tokens: int) -> None:
        """Lets the trials of a batch job spread before its first long answer has ended."""
        if tokens >= _PROVING_TOKENS and not (record := self._record(suspect)).is_under_way:
            record.is_under_way = not record.crashes
            self._wake()

    def is_nodes_own(self, fault: NodeFault, suspect: Suspect | None, node: str) -> bool:
        """Whether what looks like a crash says more about the node than about the request."""
        lost_by_chance = suspect and isinstance(fault, ConnectionLost) and self._record(suspect).has_worked
        return lost_by_chance or self._is_broken(node)

    def explains(self, fault: NodeFault, suspect: Suspect | None, node: str, began: float) -> bool:
        """Whether a suspect may have caused the fault: this request, or another whose crash took it along."""
        return (suspect is not None and fault.crashed) or self._was_bystander(fault, suspect, node, began)

    def note_failure(self, fault: NodeFault, suspect: Suspect, node: str, began: float, reply_id: str) -> None:
        record, now = self._record(suspect), time.monotonic()
        if not fault.crashed or (record.is_proven and self._was_bystander(fault, suspect, node, began)):
            return
        # Requests that were on a node together met one crash.
        if began > record.nodes.get(node, 0.0):
            logger.warning("%s. A request's %s may be the cause.", fault.message, suspect.part)
            record.crashes, record.in_a_row = record.crashes + 1, record.in_a_row + 1
        record.nodes[node], record.is_reported = now, not isinstance(fault, ConnectionLost)
        record.is_under_way = False
        record.replies[reply_id] += 1
        if len(record.replies) > _MOST_REPLIES:
            del record.replies[next(iter(record.replies))]
        self._last_crash[node] = now, suspect
        asyncio.get_running_loop().call_later(_AFTERMATH_S * 1.01, self._wake)

    def check_request(self, suspect: Suspect, reply_id: str, is_final: bool) -> None:
        """After a crash. Raises if the request is now taken to be its cause. `is_final` rules out another try."""
        record = self._record(suspect)
        if max(record.in_a_row, record.replies[reply_id]) >= _MOST_CRASHES or (is_final and not record.has_worked):
            raise record.refusal(suspect, "Ollama crashed while it ran this request.")

    def _must_wait(self, suspect: Suspect, node: str) -> bool:
        self.check(suspect)
        record = self._record(suspect)
        if record.is_proven:
            return False
        # After a crash that two suspects shared, only running them apart can tell which one caused it.
        others = {other for where, other in self._trials if where == node and other != suspect}
        if any(record.in_a_row or self._record(other).in_a_row for other in others):
            return True
        # A runner that another suspect has just killed would fail this one too, and that would be its last chance.
        crashed_at, culprit = self._last_crash.get(node, (0.0, suspect))
        if record.in_a_row and culprit != suspect and time.monotonic() < crashed_at + _AFTERMATH_S:
            return True
        at_risk = {where for where, other in self._trials if other == suspect}
        if record.is_under_way or node in at_risk or (record.has_worked and not record.in_a_row):
            return False
        return len(at_risk) + record.in_a_row >= _MOST_CRASHES

    def _worked(self, suspect: Suspect, node: str) -> None:
        record = self._record(suspect)
        self._excuses.pop(node, None)
        for crashed in record.nodes.keys() - {node}:
            if len(excuses := self._excuses.setdefault(crashed, set())) < _MOST_EXCUSES:
                excuses.add(suspect)
        record.has_worked, record.in_a_row = True, 0

    def _is_broken(self, node: str) -> bool:
        return len(self._excuses.get(node, ())) >= _MOST_EXCUSES

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _was_bystander(self, fault: NodeFault, suspect: Suspect | None, node: str, began: float) -> bool:
        if not (fault.crashed or type(fault) is NodeFault) or self._is_broken(node):
            return False
        crashed_at, culprit = self._last_crash.get(node, (0.0, suspect))
        if culprit != suspect and crashed_at > began - _AFTERMATH_S:
            return True
        return fault.crashed and any(where == node and other != suspect for where, other in self._trials)

    def _record(self, suspect: Suspect) -> _Record:
        record = self._records.pop(suspect, None) or _Record()
        if record.nodes and record.remembered_s <= 0:
            record.in_a_row, record.nodes = 0, {}
        self._records[suspect] = record
        if len(self._records) > _MOST_RECORDS:
            self._records.popitem(last=False)
        return record
