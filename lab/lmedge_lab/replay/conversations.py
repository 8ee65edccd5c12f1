"""Works out which request followed which, from sizes, hashes and times. Traces name no conversations."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence

from lmedge_lab.replay.history import Ran

# Clients trim an answer a little before they send it back, and a question's characters may be several bytes each.
_SLACK_BYTES, _MOST_BYTES_A_CHAR = 16, 3
# A script sends its next request within this time of an answer. A trace may close just after its client has left.
_PROMPT_S, _CLOSING_S = 0.1, 0.02


def earlier_turns(traffic: Sequence[Ran]) -> dict[int, int]:
    """For each later turn of a conversation, the place in `traffic` of the turn before it."""
    found: dict[int, int] = {}
    by_opening: dict[tuple[str | None, str], list[int]] = defaultdict(list)
    for place, ran in enumerate(traffic):
        alike = by_opening[ran.owner, ran.features.opening_hash]
        if ran.features.reply_to_hash:
            fitting = [(miss, -i) for i in alike if (miss := _miss_bytes(traffic[i], ran)) is not None]
            if fitting:
                found[place] = -min(fitting)[1]
        if ran.is_answered:
            alike.append(place)
    return found


def _miss_bytes(earlier: Ran, later: Ran) -> int | None:
    """How far the later prompt is from the earlier one plus its answer and a new question. None if it cannot follow."""
    if later.features.messages < earlier.features.messages + 2 or later.created < earlier.ended_at - _CLOSING_S:
        return None
    grown, asked = later.features.prompt_bytes - earlier.features.prompt_bytes, later.features.chars
    answer = earlier.observations.response_bytes
    # Reasoning is seldom sent back, so the prompt may grow by less than the answer. A tool's result may be any size.
    fits = grown > 0 and (later.features.tools or grown <= answer + asked * _MOST_BYTES_A_CHAR + _SLACK_BYTES)
    return abs(grown - answer - asked) if fits else None


def awaited_answers(traffic: Sequence[Ran]) -> dict[int, int]:
    """For each request that was sent as soon as another ended, that other's place.

    A script that waits for each answer would have slowed down with a slower cluster, and made no queue. Unless most
    of a key's requests came so, they are taken for coincidences.
    """
    by_owner: dict[str | None, list[int]] = defaultdict(list)
    for place, ran in enumerate(traffic):
        by_owner[ran.owner].append(place)
    found: dict[int, int] = {}
    for places in by_owner.values():
        ends, own = sorted((traffic[place].ended_at, place) for place in places), {}
        for place in places:
            created = traffic[place].created
            at = bisect_left(ends, (created - _PROMPT_S, 0))
            if at < len(ends) and ends[at][0] <= created + _CLOSING_S and ends[at][1] < place:
                own[place] = ends.pop(at)[1]
        if 2 * len(own) >= len(places):
            found |= own
    return found
