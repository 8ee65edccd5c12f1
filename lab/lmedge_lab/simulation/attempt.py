"""One try of a request on one node: what is sent, and what the proxy hears back."""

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
from lmedge_lab.simulation.router import Refusal, Router, Start
from lmedge_predictors.observation import Timings
from lmedge_proxy.dispatch.learning import PACE_S, PACE_TOKENS


class Attempt:
    def __init__(
        self, start: Start, record: Record, host: Host, router: Router, clock: Clock,
        on_end: Callable[[Refusal | None], None],
    ) -> None:  # fmt: skip
        """`on_end` gets None if the request has been answered or waits again."""
        self._id, self._record, self._host = start.id, record, host
        self._router, self._clock, self._on_end = router, clock, on_end
        self._first_token_at: float | None = None
        self._pacing = Timer()

        tag, self._outcome = host.tags[start.tag], record.question.outcomes[start.tag]
        tokens = min(self._outcome.tokens, start.max_tokens or self._outcome.tokens)
        text = "".join(render_turn(message.role, message.text) for message in record.request.messages) + ANSWER_OPENING
        prompt = Prompt(text, count_tokens(len(text), CHARS_PER_TOKEN))
        window = window_for(host.ollama.device, tag, start.num_ctx)
        marks = [mark for mark in (1, 1 + PACE_TOKENS) if mark <= tokens]
        self._generation = Generation(self, tag, window, prompt, answer_text(record.number, tokens), tokens, marks)

        record.node, record.tag, record.window, record.first_token_at_s = start.node, start.tag, window, None
        record.attempts += 1
        host.take(start.id, self._connection_lost)
        router.dispatched(start.id)
        self._transfer = clock.after(host.transfer_s(text), partial(host.ollama.submit, self._generation))

    def cancel(self) -> None:
        self._host.ollama.release(self._generation)
        self._leave()

    def reached(self, tokens: int) -> None:
        now = self._clock.now
        if self._first_token_at is not None:
            self._pacing = self._clock.at(self._first_token_at + PACE_S, self._report_pace)
            return
        self._first_token_at, self._record.first_token_at_s = now, now - self._host.origin
        self._router.first_token(self._id)
        self._host.poll()

    def done(self, timings: Timings) -> None:
        self._pacing.cancel()
        transfer_s = self._host.transfer_s(self._generation.answer)
        self._transfer = self._clock.after(transfer_s, partial(self._delivered, timings))

    def out_of_memory(self) -> None:
        self._leave()
        self._on_end(self._router.out_of_memory(self._id, self._clock.now))

    def overflowed(self) -> None:
        self._leave()
        generation = self._generation
        refusal = self._router.overflowed(self._id, generation.prompt.tokens, generation.window, self._clock.now)
        self._host.poll()
        self._on_end(refusal)

    def _report_pace(self) -> None:
        now = self._clock.now
        assert self._first_token_at is not None
        tokens = max(math.floor(self._generation.decoded_by(now)) - 1, PACE_TOKENS)
        self._router.pace(self._id, tokens, now - self._first_token_at)

    def _delivered(self, timings: Timings) -> None:
        self._leave()
        record, generation = self._record, self._generation
        cut_short = generation.tokens < self._outcome.tokens
        record.timings, record.answer = timings, generation.answer
        record.loaded = generation.loaded
        record.correct = self._outcome.correct and not cut_short
        self._router.finished(self._id, timings, cut_short)
        self._on_end(None)

    def _connection_lost(self) -> None:
        self.cancel()
        self._on_end(self._router.connection_lost(self._id, self._first_token_at is not None, self._clock.now))

    def _leave(self) -> None:
        self._transfer.cancel()
        self._pacing.cancel()
        self._host.free(self._id)
