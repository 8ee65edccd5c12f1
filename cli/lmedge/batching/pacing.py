"""How many of a batch's lines to have at the server. It does no I/O and reads no clock.

The server gives a slow node work only when enough waits for the fast ones. So a batch keeps a fixed number of lines
waiting there, on top of those that run. How many run follows from how long replies say that they waited and ran.
"""

import math

_WAITING, _FEWEST_WAITING = 96, 4
MOST_UNDER_WAY = 1_024
_REPLIES_REMEMBERED = 64
# After a 429, a key's limit is not tried again for this long.
_HOLD_S = 30.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_TOLD_S = 0.25, 5.0, 120.0


class Pace:
    """For the lines of one model."""

    def __init__(self) -> None:
        self.sending = 0
        self.resume_at = 0.0
        self._ceiling = MOST_UNDER_WAY  # a refusal lowers it, and each answer doubles it again
        self._raise_at, self._pause_s = 0.0, 0.0
        self._running_s = self._total_s = self._running = 0.0

    def wanted(self, models: int) -> int:
        """`models` is how many have lines under way."""
        waiting = max(_WAITING // models, _FEWEST_WAITING)
        return min(waiting + math.ceil(self._running), max(MOST_UNDER_WAY // models, 1))

    def may_send(self, now: float) -> bool:
        return self.sending < self._ceiling and now >= self.resume_at

    def note_answer(self, wait_s: float, run_s: float, now: float) -> None:
        kept = 1 - 1 / _REPLIES_REMEMBERED
        self._running_s, self._total_s = kept * self._running_s + run_s, kept * self._total_s + run_s + wait_s
        # By Little's law, the lines that run are the same share of all as their time is.
        self._running = (self.sending + 1) * self._running_s / (self._total_s or 1)
        self._pause_s = 0.0
        if now >= self._raise_at:
            self._ceiling, self.resume_at = min(2 * self._ceiling, MOST_UNDER_WAY), 0.0

    def note_refusal(self, is_limit: bool, retry_after_s: float | None, now: float) -> None:
        """The server cannot take a line just now. It has taken those still under way, and is sent no more than that."""
        self._ceiling = max(self.sending, 1)
        self._raise_at = now + _HOLD_S * is_limit
        if now >= self.resume_at:
            self._pause_s = min(2 * self._pause_s or _FIRST_PAUSE_S, _LONGEST_PAUSE_S)
            self.resume_at = now + min(retry_after_s or self._pause_s, _LONGEST_TOLD_S)
