"""A circuit breaker, which keeps a node or one of its tags out of use for a while after a failure.

Without it, a node that fails at once would always be free, and so be given every request. When an open period is over,
the next request is the trial. A success closes the breaker, and a failure opens it for twice as long.
"""

from dataclasses import dataclass

_FIRST_S, _LONGEST_S = 2.0, 300.0
# A slow failure opens the breaker for longer, since the next trial may waste as much of a user's time.
_PER_WASTED_S = 2.0
_MOST_BAD_ANSWERS = 3

# The key that stands for the node itself. Any other key is a tag's.
WHOLE_NODE = ""


@dataclass(slots=True)
class _OpenPeriod:
    reason: str
    since: float
    length_s: float
    over: bool = False


class CircuitBreaker:
    def __init__(self) -> None:
        self._periods: dict[str, _OpenPeriod] = {}
        self._badly_answered: dict[str, set[str]] = {}  # the ids of requests

    def reason(self, key: str) -> str | None:
        """Why the breaker is open for this key. None if it is not."""
        period = self._periods.get(key)
        return period.reason if period and not period.over else None

    def reason_for(self, key: str) -> str | None:
        """Why it is open for the whole node, or else for this tag."""
        return self.reason(WHOLE_NODE) or self.reason(key)

    def length_s(self, key: str) -> float:
        return period.length_s if (period := self._periods.get(key)) else 0.0

    def note_failure(self, key: str, reason: str, began: float, now: float) -> bool:
        """Returns whether a new open period began. Requests that were under way together count as one failure."""
        last = self._periods.get(key)
        if last is None or began >= last.since:
            length_s = max((2 if last and last.over else 1) * self.length_s(key), _PER_WASTED_S * (now - began))
            self._periods[key] = _OpenPeriod(reason, now, min(max(length_s, _FIRST_S), _LONGEST_S))
        return self._periods[key] is not last

    def adopt(self, key: str, reason: str, since: float, length_s: float) -> None:
        """Takes over another replica's open period, unless the one here ends later."""
        last, length_s = self._periods.get(key), min(length_s, _LONGEST_S)
        if last is None or since + length_s > last.since + last.length_s:
            self._periods[key] = _OpenPeriod(reason, since, length_s)

    def note_bad_answer(self, key: str, request_id: str) -> bool:
        """Returns whether so many requests in a row have had one that their prompts are unlikely to be the cause."""
        requests = self._badly_answered.setdefault(key, set())
        if len(requests) < _MOST_BAD_ANSWERS:
            requests.add(request_id)
        return len(requests) == _MOST_BAD_ANSWERS

    def note_success(self, key: str, began: float) -> bool:
        """Returns whether that closed the breaker. A request that began before the failure proves nothing."""
        self._badly_answered.pop(key, None)
        closed = [each for each in {key, WHOLE_NODE} & self._periods.keys() if began >= self._periods[each].since]
        return bool([self._periods.pop(each) for each in closed])

    def note_time(self, now: float) -> bool:
        """Returns whether an open period has ended."""
        ended = [each for each in self._periods.values() if not each.over and now >= each.since + each.length_s]
        for period in ended:
            period.over = True
        return bool(ended)
