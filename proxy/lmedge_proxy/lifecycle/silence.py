"""How long a node may be silent.

A server sends nothing during a load, a prefill or a whole tool call, and hanging up kills a load. So each of these
gets extra time on top of the limit in the settings, and a load's extra time lasts until the node lists the model.
"""

from lmedge_config.schema import Timeouts
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.lifecycle.attempt import Attempt

# Work that has been measured may take this many times its predicted time.
_MARGIN = 4.0
# Work that has not may be as slow as half of what a Raspberry Pi 4 does, and an eighth of its SD card's pace.
_SLOWEST_PREFILL_RATE, _SLOWEST_DECODE_GB_S, _SLOWEST_LOAD_GB_S = 5.0, 1.7, 0.01
# A small board that is loading can miss a poll or two, and so look down for this long.
_DOWN_WHILE_LOADING_S = 30.0


# The extra time before the first token, and between two tokens.
Extra = tuple[float, float]


class SilenceLimit:
    def __init__(self, timeouts: Timeouts, attempt: Attempt, extra: Extra, multiplier: float, alone: bool) -> None:
        """`alone` says that no other node could take the request, so it stays even on one that looks down."""
        self._attempt, self._alone, tag = attempt, alone, attempt.tag
        self._first_s = multiplier * (timeouts.first_token_s + extra[0])
        self._gap_s = multiplier * (timeouts.token_gap_s + extra[1])
        # The same file loads in a second from the page cache, and in minutes from a memory card.
        slowest_s = min(tag.file_bytes / 1e9 / _SLOWEST_LOAD_GB_S, timeouts.unmeasured_s)
        self._load_s = multiplier * max(_MARGIN * attempt.node.speed.rates(tag).load_s, slowest_s)
        self._loading_until = self._up_at = 0.0

    def overdue(self, now: float, heard_at: float | None) -> str | None:
        """Says which limit the node has outlasted, if any. Both times count from the start of the call."""
        node, since = self._attempt.node, heard_at or 0.0
        silent_s, loading = now - since, heard_at is None and not self._attempt.is_loaded()
        grace_s = _DOWN_WHILE_LOADING_S if loading else min(_DOWN_WHILE_LOADING_S, self._gap_s) / 6
        if node.healthy or self._alone:
            self._up_at = now
        elif now - max(self._up_at, since) > grace_s:
            return f"sent nothing for {silent_s:.0f} s, and {node.fault}"
        if heard_at is not None:
            return f"sent nothing for {silent_s:.0f} s (timeouts.token_gap_s)" if silent_s > self._gap_s else None
        if loading:
            self._loading_until = min(now, self._load_s)
        if now - self._loading_until > self._first_s:
            return f"sent no token in {silent_s:.0f} s (timeouts.first_token_s)"
        return None


def extra_for_chat(request: ChatRequest, attempt: Attempt, timeouts: Timeouts) -> Extra:
    placement, speed, tag = attempt.placement, attempt.node.speed, attempt.tag
    rates = speed.rates(tag)
    prefill = rates.prefill_tokens_s if speed.knows_prefill else None, _SLOWEST_PREFILL_RATE / tag.billions
    decode = rates.decode_tokens_s if speed.decode.typical is not None else None, _SLOWEST_DECODE_GB_S / tag.read_gb
    # The whole prompt is counted, since the node may have lost its cache.
    prefill_s, unseen_s = _time_s(placement.prompt_tokens, *prefill, timeouts), _time_s(1, *decode, timeouts)
    if request.tools and "tools" in tag.capabilities:
        likely_s = _time_s(placement.chosen.predictions.response_tokens, *decode, timeouts)
        longest_s = _time_s(request.max_tokens or placement.window, *decode, timeouts)
        unseen_s = max(min(longest_s, timeouts.unmeasured_s), likely_s)
    # With a format, a thinking model reads its prompt again between thinking and answering.
    return prefill_s + unseen_s, unseen_s + (prefill_s if request.format else 0)


def extra_for_embedding(attempt: Attempt, timeouts: Timeouts) -> Extra:
    tokens, tag = attempt.placement.prompt_tokens, attempt.tag
    rates = attempt.node.embedding.tokens_s(tag, tokens), _SLOWEST_PREFILL_RATE / tag.billions
    return _time_s(tokens, *rates, timeouts) + attempt.placement.chosen.cost.network_s, 0.0


def _time_s(tokens: float, tokens_s: float | None, slowest_tokens_s: float, timeouts: Timeouts) -> float:
    return _MARGIN * tokens / tokens_s if tokens_s else min(tokens / slowest_tokens_s, timeouts.unmeasured_s)
