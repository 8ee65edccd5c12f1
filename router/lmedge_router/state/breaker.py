"""Keeps a node, or one of its tags, out of use for a while after a failure.

Without this a node that fails at once would always be free, and so be given every request.
"""

from dataclasses import dataclass

_FIRST_S, _LONGEST_S = 2.0, 300.0
# The next try may waste as much of some user's time as the last did.
_PER_WASTED_S = 2.0
_MOST_DOUBTS = 3

WHOLE_NODE = ""


@dataclass(slots=True)
class _Spell:
    reason: str
    since: float
    length_s: float
    over: bool = False


class Bench:
    """Each failure in a row doubles the time. When it is over, the next request is the trial."""

    def __init__(self) -> None:
        self._spells: dict[str, _Spell] = {}  # by tag
        self._doubts: dict[str, set[str]] = {}

    def reason(self, key: str) -> str | None:
        spell = self._spells.get(key)
        return spell.reason if spell and not spell.over else None

    def note_failure(self, key: str, reason: str, began: float, now: float) -> bool:
        """Returns whether a new spell began."""
        last = self._spells.get(key)
        # Requests that were under way together are one failure.
        if last is None or began >= last.since:
            length_s = max(2 * last.length_s if last and last.over else last.length_s if last else 0, _FIRST_S)
            self._spells[key] = _Spell(reason, now, min(max(length_s, _PER_WASTED_S * (now - began)), _LONGEST_S))
        return self._spells[key] is not last

    def length_s(self, key: str) -> float:
        return spell.length_s if (spell := self._spells.get(key)) else 0.0

    def adopt(self, key: str, reason: str, since: float, length_s: float) -> None:
        """Another replica's spell, unless one here lasts longer. The next failure on either doubles it."""
        last, length_s = self._spells.get(key), min(length_s, _LONGEST_S)
        if last is None or since + length_s > last.since + last.length_s:
            self._spells[key] = _Spell(reason, since, length_s)

    def note_doubt(self, key: str, request_id: str) -> bool:
        """For a failure that may be the prompt's doing. Returns whether too many requests in a row have had one."""
        requests = self._doubts.setdefault(key, set())
        if len(requests) < _MOST_DOUBTS:
            requests.add(request_id)
        return len(requests) == _MOST_DOUBTS

    def note_success(self, key: str, began: float) -> bool:
        """Returns whether that wiped out a spell."""
        self._doubts.pop(key, None)
        spells = len(self._spells)
        for cleared in (key, WHOLE_NODE):
            if (spell := self._spells.get(cleared)) and began >= spell.since:
                del self._spells[cleared]
        return len(self._spells) < spells

    def note_time(self, now: float) -> bool:
        """Returns whether a spell has ended."""
        ended = [spell for spell in self._spells.values() if not spell.over and now >= spell.since + spell.length_s]
        for spell in ended:
            spell.over = True
        return bool(ended)
