"""How long a node may be silent.

Ollama sends nothing through a load, a prefill or a whole tool call, and hanging up kills a load. So each of
these has an allowance on top of the limit, and a load's lasts until the node lists the model. Time in
which LMEdge itself stood still is not counted.
"""

import asyncio
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from lmedge_config.schema import Timeouts
from lmedge_predictors.request import ChatRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.backends.faults import NodeTimeout
from lmedge_proxy.backends.ollama.versions import lists_while_loading
from lmedge_proxy.backends.pauses import Stopwatch
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement

_MARGIN = 4.0
# Half of what a Raspberry Pi 4 does, and an eighth of its SD card's pace.
_SLOWEST_PREFILL_RATE, _SLOWEST_DECODE_GB_S, _SLOWEST_LOAD_GB_S = 5.0, 1.7, 0.01
# A small board that is loading can miss a poll or two.
_DOWN_WHILE_LOADING_S = 30.0
_CHECK_S = 1.0

_Result = TypeVar("_Result")


def _allowance_s(tokens: float, tokens_s: float | None, slowest_tokens_s: float, timeouts: Timeouts) -> float:
    return _MARGIN * tokens / tokens_s if tokens_s else min(tokens / slowest_tokens_s, timeouts.unmeasured_s)


class SilenceLimit:
    def __init__(
        self, timeouts: Timeouts, placement: Placement, node: Node, tag: Tag, timeout_multiplier: float, alone: bool
    ) -> None:
        """`patience` multiplies the limits after a timeout. `alone` says that no other node could take the request."""
        self._alone = alone
        self._node, self._tag, self._placement = node, tag, placement
        self.connect_s = timeouts.connect_s
        self._first_s, self._gap_s = (
            timeout_multiplier * timeouts.first_token_s,
            timeout_multiplier * timeouts.token_gap_s,
        )
        # The same file loads in a second from the page cache, and in minutes from a memory card.
        slowest_s = min(tag.file_bytes / 1e9 / _SLOWEST_LOAD_GB_S, timeouts.unmeasured_s)
        self._load_s = timeout_multiplier * max(_MARGIN * node.speed.rates(tag).load_s, slowest_s)

        self._check_s = min(_CHECK_S, timeouts.first_token_s / 4, timeouts.token_gap_s / 4, self.connect_s / 4)
        self.listening = True  # false while a guarded task waits for the client
        self._begun = False
        self._silent_since = self._loading_until = self._up_at = 0.0  # by the stopwatch
        self._reading: asyncio.Task[object] | None = None
        self._stopwatch: Stopwatch | None = None
        self._problem = ""

    @property
    def paused_s(self) -> float:
        """How long LMEdge itself has stood still during the request."""
        return self._stopwatch.paused_s if self._stopwatch else 0.0

    def heard(self) -> None:
        """Part of the answer has come, and has been passed on."""
        self._begun, self._silent_since = True, self._stopwatch.elapsed_s if self._stopwatch else 0.0

    async def guard(self, reading: Awaitable[_Result]) -> _Result:
        with self.watching():
            return await reading

    @contextmanager
    def watching(self) -> Iterator[None]:
        self._stopwatch = self._stopwatch or Stopwatch(self._check_s, self._check)
        # As asyncio.timeout does, but with a limit that moves with each token at no cost.
        self._reading = asyncio.current_task()
        try:
            yield
        except asyncio.CancelledError:
            if not (self._problem and self._reading and self._reading.uncancel() == 0):
                raise
            raise NodeTimeout(self._node.name, self._problem, 504, "node_timeout") from None
        finally:
            self._reading = None

    def close(self) -> None:
        if self._stopwatch:
            self._stopwatch.stop()

    def _check(self) -> None:
        assert self._stopwatch
        if self._reading and self.listening and (problem := self._overdue(self._stopwatch.elapsed_s)):
            self._problem = problem
            self._stopwatch.stop()
            self._reading.cancel()

    def _overdue(self, now: float) -> str | None:
        silent_s, loading = now - self._silent_since, not (self._begun or self.is_loaded())
        if self._node.healthy or self._alone:
            self._up_at = now
        elif now - max(self._up_at, self._silent_since) > (_DOWN_WHILE_LOADING_S if loading else self._grace_s()):
            return f"sent nothing for {silent_s:.0f} s, and {self._node.fault}"
        if self._begun:
            return f"sent nothing for {silent_s:.0f} s (timeouts.token_gap_s)" if silent_s > self._gap_s else None
        if loading:
            self._loading_until = min(now, self._silent_since + self._load_s)
        if now - self._loading_until > self._first_s:
            return f"sent no token in {silent_s:.0f} s (timeouts.first_token_s)"
        return None

    def _grace_s(self) -> float:
        return min(_DOWN_WHILE_LOADING_S, self._gap_s) / 6

    def is_loaded(self) -> bool:
        """Whether the node's listing shows that the model has finished loading."""
        resident = self._node.resident.get(self._tag.weights)
        if not self._node.healthy or (self._placement.cold and lists_while_loading(self._node.version)):
            return not self._placement.cold
        # During a reload, a listing can still show the old window.
        window = self._placement.window if self._placement.pin_window else self._node.default_window(self._tag)
        return resident is not None and (resident.window == window or not self._placement.cold)


class Watchdog(SilenceLimit):
    def __init__(
        self,
        timeouts: Timeouts,
        request: ChatRequest,
        placement: Placement,
        node: Node,
        tag: Tag,
        timeout_multiplier: float,
        alone: bool,
    ) -> None:
        super().__init__(timeouts, placement, node, tag, timeout_multiplier, alone)
        rates, measured = node.speed.rates(tag), node.speed.decode.typical is not None
        # All of the prompt, since the cache may have gone.
        prefill = rates.prefill_tokens_s if node.speed.knows_prefill else None, _SLOWEST_PREFILL_RATE / tag.billions
        prefill_s = _allowance_s(placement.prompt_tokens, *prefill, timeouts)
        decode = rates.decode_tokens_s if measured else None, _SLOWEST_DECODE_GB_S / tag.read_gb
        unseen_s = _allowance_s(1, *decode, timeouts)
        if request.tools and "tools" in tag.capabilities:
            likely_s = _allowance_s(placement.chosen.predictions.response_tokens, *decode, timeouts)
            longest_s = _allowance_s(request.max_tokens or placement.window, *decode, timeouts)
            unseen_s = max(min(longest_s, timeouts.unmeasured_s), likely_s)
        self._first_s += timeout_multiplier * (prefill_s + unseen_s)
        # With a format, a thinking model reads its prompt again between thinking and answering.
        self._gap_s += timeout_multiplier * (unseen_s + (prefill_s if request.format else 0))


class EmbeddingWatchdog(SilenceLimit):
    def __init__(
        self, timeouts: Timeouts, placement: Placement, node: Node, tag: Tag, timeout_multiplier: float, alone: bool
    ) -> None:
        super().__init__(timeouts, placement, node, tag, timeout_multiplier, alone)
        tokens = placement.prompt_tokens
        rates = node.embedding.tokens_s(tag, tokens), _SLOWEST_PREFILL_RATE / tag.billions
        self._first_s += timeout_multiplier * (_allowance_s(tokens, *rates, timeouts) + placement.chosen.cost.network_s)
