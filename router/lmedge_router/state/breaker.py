"""Keeps a node, or one of its tags, out of use for a while after a failure.

Without this a node that fails at once would always be free, and so be given every request.
"""

from dataclasses import dataclass

_FIRST_S, _LONGEST_S = 2.0, 300.0
# The next try may waste as much of some user's time as the last did.
_PER_WASTED_S = 2.0
_MOST_STRIKES = 3

WHOLE_NODE = ""


@dataclass(slots=True)
class _OpenPeriod:
    reason: str
    since: float
    length_s: float
    over: bool = False


class CircuitBreaker:
    """Each failure in a row doubles the time. When it is over, the next request is the trial."""

    def __init__(self) -> None:
        self._periods: dict[str, _OpenPeriod] = {}  # by tag
        self._strikes: dict[str, set[str]] = {}

    def reason(self, key: str) -> str | None:
        period = self._periods.get(key)
        return period.reason if period and not period.over else None

    def note_failure(self, key: str, reason: str, began: float, now: float) -> bool:
        """Returns whether a new spell began."""
        last = self._periods.get(key)
        # Requests that were under way together are one failure.
        if last is None or began >= last.since:
            length_s = max(2 * last.length_s if last and last.over else last.length_s if last else 0, _FIRST_S)
            self._periods[key] = _OpenPeriod(reason, now, min(max(length_s, _PER_WASTED_S * (now - began)), _LONGEST_S))
        return self._periods[key] is not last

    def length_s(self, key: str) -> float:
        return period.length_s if (period := self._periods.get(key)) else 0.0

    def adopt(self, key: str, reason: str, since: float, length_s: float) -> None:
        """Another replica's spell, unless one here lasts longer. The next failure on either doubles it."""
        last, length_s = self._periods.get(key), min(length_s, _LONGEST_S)
        if last is None or since + length_s > last.since + last.length_s:
            self._periods[key] = _OpenPeriod(reason, since, length_s)

    def note_bad_answer(self, key: str, request_id: str) -> bool:
        """For a failure that may be the prompt's doing. Returns whether too many requests in a row have had one."""
        requests = self._strikes.setdefault(key, set())
        if len(requests) < _MOST_STRIKES:
            requests.add(request_id)
        return len(requests) == _MOST_STRIKES

    def note_success(self, key: str, began: float) -> bool:
        """Returns whether that wiped out a spell."""
        self._strikes.pop(key, None)
        periods = len(self._periods)
        for cleared in (key, WHOLE_NODE):
            if (period := self._periods.get(cleared)) and began >= period.since:
                del self._periods[cleared]
        return len(self._periods) < periods

    def note_time(self, now: float) -> bool:
        """Returns whether a spell has ended."""
        ended = [
            period for period in self._periods.values() if not period.over and now >= period.since + period.length_s
        ]
        for period in ended:
            period.over = True
        return bool(ended)
