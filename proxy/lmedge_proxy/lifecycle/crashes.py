"""Keeps a request that crashes a server from going round the cluster, and from opening the nodes' breakers.

A node compiles a schema or a template, and looks up the tokens of a `context`, in code that a bad one can crash. A
request with any of these is a suspect. Suspects are remembered by that part and by their key, since the same part
comes again in each choice of a reply, in an SDK's retries, and with every prompt of a batch job.

Until a suspect has been seen to work, each attempt with it is a trial, which may have to wait for other trials.
"""

import logging
from collections import Counter, OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from lmedge_predictors.request import ChatRequest
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault
from lmedge_proxy.errors import RequestError
from lmedge_proxy.lifecycle.attempt import Attempt

logger = logging.getLogger(__name__)

_MOST_CRASHES = 2
# A crash is remembered for between these times. Even the shortest outlasts an SDK's retries.
_SHORTEST_S, _LONGEST_S = 10.0, 300.0
_MOST_RECORDS, _MOST_REPLIES = 4_096, 16
# For this long after a crash, Ollama can still hand a request to the runner that died.
_AFTERMATH_S = 2.0
# A grammar crashes a runner when the answer reaches its bad rule, which is seldom after this many tokens.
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
    replies: Counter[str] = field(default_factory=Counter)  # how many crashes each reply has met, over all its choices
    nodes: dict[str, float] = field(default_factory=dict)  # those that it crashed of late, and when

    @property
    def is_proven(self) -> bool:
        return self.has_worked and not self.nodes

    @property
    def forgotten_at(self) -> float:
        """When its crashes stop counting. If they may be chance, that is soon at first, and doubles with each."""
        may_be_chance = self.has_worked or not self.is_reported
        length_s = min(_SHORTEST_S * 2.0 ** min(self.crashes - 1, 9), _LONGEST_S) if may_be_chance else _LONGEST_S
        return max(self.nodes.values()) + length_s

    def refusal(self, suspect: Suspect, opening: str) -> RequestError:
        """The status is 400, which no SDK retries, unless lost connections are the only evidence."""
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
        self._trials: list[tuple[str, Suspect]] = []  # those running just now, each with its node
        self._last_crash: dict[str, tuple[float, Suspect]] = {}  # by node
        self._excuses: dict[str, set[Suspect]] = {}  # by node: the suspects that crashed it and then worked elsewhere

    def check(self, suspect: Suspect, now: float) -> set[str]:
        """Returns the nodes that the suspect has crashed of late. Raises if it may not be sent to any."""
        record = self._record(suspect, now)
        if record.in_a_row >= _MOST_CRASHES:
            wait = f"so none is sent for another {record.forgotten_at - now:.0f} s"
            raise record.refusal(suspect, f"Such a request has crashed a server twice, {wait}.")
        return set(record.nodes)

    def must_wait(self, suspect: Suspect, node: str, now: float) -> bool:
        """Whether an attempt has to wait for other trials to end. Raises if they have shown that it may not be sent."""
        self.check(suspect, now)
        record = self._record(suspect)
        if record.is_proven:
            return False
        # After a crash that two suspects shared, only running them apart can tell which one caused it.
        others = {other for where, other in self._trials if where == node and other != suspect}
        if any(record.in_a_row or self._record(other, now).in_a_row for other in others):
            return True
        # A runner that another suspect has just killed would fail this one too, and that would be its last chance.
        crashed_at, culprit = self._last_crash.get(node, (0.0, suspect))
        if record.in_a_row and culprit != suspect and now < crashed_at + _AFTERMATH_S:
            return True
        at_risk = {where for where, other in self._trials if other == suspect}
        if record.is_under_way or node in at_risk or (record.has_worked and not record.in_a_row):
            return False
        return len(at_risk) + record.in_a_row >= _MOST_CRASHES

    @contextmanager
    def running(self, suspect: Suspect, node: str) -> Iterator[None]:
        """Wraps one attempt. Leaving it without an error shows that the suspect can work."""
        if is_trial := not self._record(suspect).is_proven:
            self._trials.append((node, suspect))
        try:
            yield
        finally:
            if is_trial:
                self._trials.remove((node, suspect))
        record = self._record(suspect)
        self._excuses.pop(node, None)
        for crashed in record.nodes.keys() - {node}:
            if len(excuses := self._excuses.setdefault(crashed, set())) < _MOST_EXCUSES:
                excuses.add(suspect)
        record.has_worked, record.in_a_row = True, 0

    def streamed(self, suspect: Suspect, tokens: int) -> None:
        """Lets the trials of a batch job spread to more nodes before its first long answer has ended."""
        if tokens >= _PROVING_TOKENS and not (record := self._record(suspect)).is_under_way:
            record.is_under_way = not record.crashes

    def note_failure(self, fault: NodeFault, suspect: Suspect | None, attempt: Attempt, reply: str, now: float) -> bool:
        """Returns whether a suspect may have caused the fault: this request, or another whose crash took it along."""
        node, record = attempt.node.name, self._record(suspect, now) if suspect else _Record()
        if len(self._excuses.get(node, ())) >= _MOST_EXCUSES:
            fault.crashed = False
            return False
        fault.crashed &= not (isinstance(fault, ConnectionLost) and record.has_worked)
        was_bystander = self._was_bystander(fault, suspect, node, attempt.began)
        if not (suspect and fault.crashed) or (record.is_proven and was_bystander):
            return was_bystander
        # Requests that were on a node together met one crash.
        if attempt.began > record.nodes.get(node, 0.0):
            logger.warning("%s. A request's %s may be the cause.", fault.message, suspect.part)
            record.crashes, record.in_a_row = record.crashes + 1, record.in_a_row + 1
        record.nodes[node], record.is_reported, record.is_under_way = now, not isinstance(fault, ConnectionLost), False
        record.replies[reply] += 1
        if len(record.replies) > _MOST_REPLIES:
            del record.replies[next(iter(record.replies))]
        self._last_crash[node] = now, suspect
        return True

    def check_request(self, suspect: Suspect, reply: str, is_final: bool) -> None:
        """After a crash, raises if the request is now taken to be its cause. `is_final` rules out another attempt."""
        record = self._record(suspect)
        if max(record.in_a_row, record.replies[reply]) >= _MOST_CRASHES or (is_final and not record.has_worked):
            raise record.refusal(suspect, "The server crashed while it ran this request.")

    def _was_bystander(self, fault: NodeFault, suspect: Suspect | None, node: str, began: float) -> bool:
        if not (fault.crashed or type(fault) is NodeFault):
            return False
        crashed_at, culprit = self._last_crash.get(node, (0.0, suspect))
        if culprit != suspect and crashed_at > began - _AFTERMATH_S:
            return True
        return fault.crashed and any(where == node and other != suspect for where, other in self._trials)

    def _record(self, suspect: Suspect, now: float | None = None) -> _Record:
        """If `now` is given, crashes that no longer count are forgotten first."""
        record = self._records.pop(suspect, None) or _Record()
        if now is not None and record.nodes and now >= record.forgotten_at:
            record.in_a_row, record.nodes = 0, {}
        self._records[suspect] = record
        if len(self._records) > _MOST_RECORDS:
            self._records.popitem(last=False)
        return record
