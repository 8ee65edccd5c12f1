"""The lifecycle of a chat or a completion."""

import math
from collections.abc import Callable, Sequence

from lmedge_config.schema import Priority
from lmedge_proxy.backends.faults import CannotResume, ConnectionLost, NodeFault, OutOfMemory, Overflow
from lmedge_proxy.backends.prompt_redaction import redact_prompt
from lmedge_proxy.errors import RequestError
from lmedge_proxy.events import Event
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission, Admitted
from lmedge_proxy.lifecycle.attempt import Apply, Attempt
from lmedge_proxy.lifecycle.base import Lifecycle, Preempted, Progress
from lmedge_proxy.lifecycle.classification import EXCUSED, LOAD_OPTIONS, Consequences, classify_failure
from lmedge_proxy.lifecycle.crashes import Crashes, suspect_in
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.placeholders import readable_by
from lmedge_proxy.lifecycle.resumption import Resumption, is_resumable
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.lifecycle.silence import SilenceLimit, extra_for_chat
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.ticket import Placement, Ticket

# Background work gives way to chats until it has lost this much time on nodes. A task such as a title gives way once.
_MOST_LOST_S = 120.0


class ChatLifecycle(Lifecycle):
    def __init__(self, job: Job, admission: Admission, crashes: Crashes, apply: Apply) -> None:
        request = job.request
        budget = RetryBudget(admission.drops_turns(request), has_tools=bool(request.tools))
        super().__init__(admission.cluster, apply, budget, job.deadline)
        self.job, self.crashes, self._admission = job, crashes, admission
        self.suspect = suspect_in(request, job.owner)  # the part of the request that could crash a node
        self.sent: Callable[[], Sequence[Event]] = tuple  # gives what the client has, if all of it was kept
        self.resumption: Resumption | None = None
        self._failed: Attempt | None = None  # the attempt that `may_retry` is about to be asked about
        self._ran_s = 0.0  # in attempts that were given up, which does not count as waiting

    def admit(self, now: float) -> Admitted:
        """The assessment is large, so the caller should keep only the ticket while the request waits."""
        if self.suspect:
            self.failed_on |= self.crashes.check(self.suspect, now)
        admitted = (
            self._admit_rest(self.resumption) if self.resumption else self._admission.admit(self.job, self.failed_on)
        )
        if not admitted.has_candidate:
            raise refusals.refusal(self.job.request, CostEstimate.alone(admitted.assessment))
        # A profiling request is cancelled only to free the node for a chat, so its load stops too.
        self.keeps_load = not (self.job.request.preferences.profiling and admitted.ticket.priority == "background")
        return admitted

    def place(self, ticket: Ticket, placement: Placement, now: float) -> Attempt:
        """A ticket can only prefer nodes, so one for a broken answer may yet be given another."""
        if self.resumption and placement.node not in self._nodes_for(self.resumption):
            raise CannotResume(placement.node, "may not continue the answer")
        return super().place(ticket, placement, now)

    def silence_limit(self, attempt: Attempt, multiplier: float) -> SilenceLimit:
        timeouts = self.cluster.settings.timeouts
        others = (node for node in self.cluster.nodes.values() if node is not attempt.node and node.usable)
        alone = all(node.tags.keys().isdisjoint(attempt.ticket.predictions.tags) for node in others)
        return SilenceLimit(timeouts, attempt, extra_for_chat(self.job.request, attempt, timeouts), multiplier, alone)

    def may_retry(self, error: NodeFault | Preempted, placement: Placement, progress: Progress, now: float) -> bool:
        self._ran_s += now - placement.at
        if isinstance(error, Preempted):
            self.job.must_finish = self.job.is_background_task or self._ran_s >= _MOST_LOST_S
            return True
        committed, (failed, self._failed) = progress is Progress.COMMITTED, (self._failed, None)
        if self.suspect and error.crashed:
            self.crashes.check_request(self.suspect, self.job.reply_id, is_final=committed)
        if committed:
            return self._may_resume(error, placement, failed, now)
        if not self.budget.take(error, placement, progress is Progress.HELD_BACK):
            return False
        # After an out-of-memory error, stop if every candidate left is as large as a load that failed on its node.
        # Later requests may try again.
        if isinstance(error, OutOfMemory):
            return self._admission.admit(self.job, self.failed_on).assessment.has_loadable
        return True

    def _may_resume(self, fault: NodeFault, placement: Placement, failed: Attempt | None, now: float) -> bool:
        job, has_written = self.job, failed is not None and failed.had_tokens
        if failed and has_written:
            request, earlier, self.resumption = readable_by(job.request, failed.tag), self.resumption, None
            if not (self.cluster.settings.routing.resume and is_resumable(request, self.sent(), fault)):
                return False
            self.resumption = earlier or Resumption(failed.tag)
            self.resumption.note_break(request, self.sent(), failed, fault, now)
            # An answer that has begun is never cut, so its deadline no longer holds.
            job.tag, job.written_tokens, self._deadline = failed.tag.key, self.resumption.begun.tokens, math.inf
        if not (resumption := self.resumption):
            return False
        resumption.note_failure(placement.node, fault)
        return bool(self._nodes_for(resumption)) and self.budget.take(fault, placement, has_written)

    def _nodes_for(self, resumption: Resumption) -> set[str]:
        return resumption.nodes(self.cluster, self.job.request.preferences.node)

    def _admit_rest(self, resumption: Resumption) -> Admitted:
        if nodes := self._nodes_for(resumption):
            admitted = self._admission.admit(self.job, self.cluster.nodes.keys() - nodes)
            pairs = zip(admitted.assessment.candidates.pairs, admitted.assessment.allowed[0], strict=True)
            if any(is_allowed and node.name in nodes for (node, _), is_allowed in pairs):
                return admitted
        raise RequestError(*resumption.cause)

    @property
    def _priority(self) -> Priority | None:
        return self.job.request.preferences.priority

    def _waiting_since(self, now: float) -> float:
        return self.job.arrival + self._ran_s

    def _classify(self, attempt: Attempt, fault: NodeFault, now: float) -> Consequences:
        job, request, self._failed = self.job, self.job.request, attempt
        redact_prompt(fault, request)
        # A request can crash the whole server only before its first token, so it is not blamed for a later loss.
        fault.crashed &= not (attempt.had_tokens and isinstance(fault, ConnectionLost))
        if self.crashes.note_failure(fault, self.suspect, attempt, job.reply_id, now):
            return EXCUSED
        if isinstance(fault, Overflow) and not attempt.is_outdated:
            window = fault.window or attempt.placement.window
            attempt.loaded(window, now, is_default=bool(fault.window and not attempt.pinned_window))
            self._admission.predictor.observe_prompt(job.features, attempt.tag, fault.prompt_tokens)
            job.counted_tokens = fault.prompt_tokens or window
        # A node also fails on a `context` that holds a token which its model lacks.
        has_context = bool(request.completion and request.completion.context)
        return classify_failure(fault, attempt, job.id, has_context or not LOAD_OPTIONS.isdisjoint(request.options))
