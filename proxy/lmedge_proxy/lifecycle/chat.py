"""The lifecycle of a chat or a completion."""

from lmedge_proxy.backends.faults import ConnectionLost, NodeFault, OutOfMemory, Overflow
from lmedge_proxy.backends.prompt_redaction import redact_prompt
from lmedge_proxy.lifecycle import refusals
from lmedge_proxy.lifecycle.admission import Admission, Admitted
from lmedge_proxy.lifecycle.attempt import Apply, Attempt
from lmedge_proxy.lifecycle.base import Lifecycle, Preempted, Progress
from lmedge_proxy.lifecycle.classification import EXCUSED, LOAD_OPTIONS, Consequences, classify_failure
from lmedge_proxy.lifecycle.crashes import Crashes, suspect_in
from lmedge_proxy.lifecycle.job import Job
from lmedge_proxy.lifecycle.retries import RetryBudget
from lmedge_proxy.lifecycle.silence import SilenceLimit, extra_for_chat
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.ticket import Placement


class ChatLifecycle(Lifecycle):
    def __init__(self, job: Job, admission: Admission, crashes: Crashes, apply: Apply) -> None:
        request = job.request
        budget = RetryBudget(admission.drops_turns(request), has_tools=bool(request.tools))
        super().__init__(admission.cluster, apply, budget, job.deadline)
        self.job, self.crashes, self._admission = job, crashes, admission
        self.suspect = suspect_in(request, job.owner)  # the part of the request that could crash a node
        self._ran_s = 0.0  # in attempts that were given up, which does not count as waiting

    def admit(self, now: float) -> Admitted:
        """The assessment is large, so the caller should keep only the ticket while the request waits."""
        if self.suspect:
            self.failed_on |= self.crashes.check(self.suspect, now)
        admitted = self._admission.admit(self.job, self.failed_on)
        if not admitted.assessment.allowed.any():
            raise refusals.refusal(self.job.request, CostEstimate.alone(admitted.assessment))
        # A profiling request is cancelled only to free the node for a chat, so its load stops too.
        self.keeps_load = not (self.job.request.preferences.profiling and admitted.ticket.priority == "background")
        return admitted

    def silence_limit(self, attempt: Attempt, multiplier: float) -> SilenceLimit:
        timeouts = self.cluster.settings.timeouts
        others = (node for node in self.cluster.nodes.values() if node is not attempt.node and node.healthy)
        alone = all(node.tags.keys().isdisjoint(attempt.ticket.predictions.tags) for node in others)
        return SilenceLimit(timeouts, attempt, extra_for_chat(self.job.request, attempt, timeouts), multiplier, alone)

    def may_retry(self, error: NodeFault | Preempted, placement: Placement, progress: Progress, now: float) -> bool:
        self._ran_s += now - placement.at
        if isinstance(error, Preempted):
            self.job.preempted = True
            return True
        committed = progress is Progress.COMMITTED
        if self.suspect and error.crashed:
            self.crashes.check_request(self.suspect, self.job.reply_id, is_final=committed)
        if committed or not self.budget.take(error, placement, progress is Progress.HELD_BACK):
            return False
        # After an out-of-memory error, stop if every candidate left is as large as a load that failed on its node.
        # Later requests may try again.
        return not isinstance(error, OutOfMemory) or self._admission.admit(self.job, self.failed_on)[1].has_loadable

    def _waiting_since(self, now: float) -> float:
        return self.job.arrival + self._ran_s

    def _classify(self, attempt: Attempt, fault: NodeFault, now: float) -> Consequences:
        job, request = self.job, self.job.request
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
