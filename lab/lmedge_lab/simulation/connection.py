"""One attempt as it crosses the simulated network: what is sent, and what the proxy hears back."""

import math
from collections.abc import Callable
from functools import partial

from lmedge_lab.prompt_text import ANSWER_OPENING, CHARS_PER_TOKEN, Prompt, count_tokens, render_turn
from lmedge_lab.residency import window_for
from lmedge_lab.simulation.clock import Clock, Timer
from lmedge_lab.simulation.host import Host
from lmedge_lab.simulation.ollama import Generation
from lmedge_lab.simulation.outcomes import answer_text
from lmedge_lab.simulation.records import Record
from lmedge_lab.simulation.router import Router
from lmedge_predictors.observation import Timings
from lmedge_proxy.backends.faults import ConnectionLost, NodeFault, OutOfMemory, Overflow
from lmedge_proxy.lifecycle.attempt import PACE_S, PACE_TOKENS, Attempt
from lmedge_router.ticket import request_id_of


class Connection:
    def __init__(
        self, attempt: Attempt, record: Record, host: Host, router: Router, clock: Clock, closed: Callable[[str], None]
    ) -> None:
        self._id, self._attempt, self._record, self._host = request_id_of(attempt.ticket.id), attempt, record, host
        self._router, self._clock, self._closed = router, clock, closed
        self._pacing = Timer()

        tag, self._outcome = host.tags[attempt.tag.key], record.question.outcomes[attempt.tag.key]
        tokens = min(self._outcome.tokens, attempt.ticket.max_tokens or self._outcome.tokens)
        text = "".join(render_turn(message.role, message.text) for message in record.request.messages) + ANSWER_OPENING
        prompt = Prompt(text, count_tokens(len(text), CHARS_PER_TOKEN))
        window = window_for(host.ollama.device, tag, attempt.pinned_window or 0)
        marks = [mark for mark in (1, 1 + PACE_TOKENS) if mark <= tokens]
        self._generation = Generation(self, tag, window, prompt, answer_text(record.number, tokens), tokens, marks)

        record.node, record.tag, record.window, record.first_token_at_s = host.node.name, tag.name, window, None
        record.attempts += 1
        host.take(self._id, self._connection_lost)
        attempt.sent(clock.now)
        self._transfer = clock.after(host.transfer_s(text), partial(host.ollama.submit, self._generation))

    def cancel(self) -> None:
        self._host.ollama.release(self._generation)
        self._leave()

    def reached(self, tokens: int) -> None:
        if self._attempt.first_token_at is not None:
            self._pacing = self._clock.at(self._attempt.first_token_at + PACE_S, self._report_pace)
            return
        self._record.first_token_at_s = self._clock.now - self._host.origin
        self._attempt.streamed(1, self._clock.now)
        self._host.poll()

    def done(self, timings: Timings) -> None:
        self._pacing.cancel()
        transfer_s = self._host.transfer_s(self._generation.answer)
        self._transfer = self._clock.after(transfer_s, partial(self._delivered, timings))

    def out_of_memory(self) -> None:
        self._fail(OutOfMemory(self._host.node.name, "ran out of memory"))

    def overflowed(self) -> None:
        self._fail(Overflow(self._host.node.name, "", self._generation.prompt.tokens, self._generation.window))

    def _fail(self, fault: NodeFault) -> None:
        self._leave()
        self._router.failed(self._id, fault, self._clock.now)
        self._host.poll()

    def _report_pace(self) -> None:
        now = self._clock.now
        self._attempt.streamed(max(math.floor(self._generation.decoded_by(now)) - 1, PACE_TOKENS), now)

    def _delivered(self, timings: Timings) -> None:
        self._leave()
        record, generation = self._record, self._generation
        cut_short = generation.tokens < self._outcome.tokens
        record.timings, record.answer = timings, generation.answer
        record.loaded = generation.loaded
        record.correct = self._outcome.correct and not cut_short
        self._router.finished(self._id, timings, cut_short, self._clock.now)
        self._host.wake()

    def _connection_lost(self) -> None:
        self._host.ollama.release(self._generation)
        self._fail(ConnectionLost(self._host.node.name, "closed the connection"))

    def _leave(self) -> None:
        self._transfer.cancel()
        self._pacing.cancel()
        self._host.free(self._id)
        self._closed(self._id)
