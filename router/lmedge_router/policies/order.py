"""Whose turn it is, under the default policy.

Chats go before background work. Among one user's tickets, a near deadline goes first. Of chats, one that has waited
too long comes next, and then the shortest. Background work goes in order of arrival. Users take turns by the node time
that they have had of late, and so do keys, so that a key gains nothing by claiming many users.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

# A ticket has waited long at this many times its own cost, and is overdue at half of max_wait_s.
_LONG_WAIT = 10.0
# Old tickets may overtake only a limited number of shorter ones: this share of recent requests, and this many more if
# overdue. Under overload all tickets grow old, and serving by age would make short requests wait for long ones.
_PASSED_SHARE, _MORE_IF_OVERDUE = 0.03, 20
# Overtaking is charged as at least this many tickets, so that one short ticket is not overtaken again and again.
_LEAST_PASSED, _MOST_PASSED = 5, 60
# The queue is calm if at most _FEW_OLD tickets are old, or its work is under _SMALL_BACKLOG of max_wait_s. A ticket
# that has waited _LAST_CALL of max_wait_s then goes first, whatever the limit on overtaking.
_FEW_OLD, _SMALL_BACKLOG, _LAST_CALL = 6, 0.25, 0.8
# A fast node finishes hundreds of requests before _LAST_CALL applies. So a ticket also goes first once it has waited
# this multiple of its cost, if at most _FEW_OLD have.
_STARVED_WAIT = 30.0
# Seconds of predicted time that a ticket is charged for each second that its user has had, or will have first.
_FAIRNESS = 2.0


class Order(NamedTuple):
    turns: list[int]
    passed: dict[int, int]  # for each ticket that goes first for its age, how many shorter tickets it overtakes


def order(
    tickets: Sequence[Ticket], least_s: Sequence[float], swap_s: Sequence[float], cluster: ClusterView, now: float
) -> Order:
    """`least_s` is each ticket's least cost on an idle cluster, and `swap_s` the part of it that is for loading."""
    result, usage_s = Order([], {}), cluster.history.usage_s
    # A deadline after this time is met even from the back of the queue, so it gives no priority.
    near = now + cluster.routing.max_wait_s / 2 + sum(least_s)
    by_length = np.lexsort(([ticket.arrival for ticket in tickets], least_s)).tolist()
    first: set[int] = set()

    def take_turns(queue: list[int], group_of: Callable[[Ticket], Hashable]) -> list[int]:
        groups = [group_of(tickets[i]) for i in queue]
        had_s = {group: usage_s.of(group, now) for group in set(groups)}
        if len(had_s) < 2:
            return queue
        turns: dict[int, float] = {}
        last: dict[Hashable, float] = defaultdict(float)
        for i, group in zip(queue, groups, strict=True):
            turns[i] = last[group] = max(last[group], _FAIRNESS * had_s[group] + (0 if i in first else least_s[i]))
            had_s[group] += least_s[i] - swap_s[i]
        return sorted(queue, key=turns.__getitem__)

    chats = [i for i in by_length if tickets[i].priority == "interactive"]
    background = sorted((i for i in by_length if tickets[i].priority == "background"), key=lambda i: tickets[i].arrival)
    for queue in (chats, background):
        deadlines = {i: deadline for i in queue if (deadline := tickets[i].deadline) is not None and deadline < near}
        others = [i for i in queue if i not in deadlines]
        promoted = _promoted(tickets, others, least_s, cluster, now) if queue is chats else {}
        result.passed.update(promoted)
        ahead = [*sorted(deadlines, key=deadlines.__getitem__), *promoted]
        first.update(ahead)
        queue = [*ahead, *(i for i in queue if i not in first)]
        queue = take_turns(queue, attrgetter("owner", "user"))
        result.turns.extend(take_turns(queue, attrgetter("owner")))
    return result


def _promoted(
    tickets: Sequence[Ticket], queue: Sequence[int], least_s: Sequence[float], cluster: ClusterView, now: float
) -> dict[int, int]:
    """The oldest first, but each user's oldest before anyone's second. `queue` has the shortest first."""
    requests, overdue_at = cluster.history.requests, now - cluster.routing.max_wait_s / 2
    room = _PASSED_SHARE * requests.of("all", now) - requests.of("passed", now)
    old = {
        i: place
        for place, i in enumerate(queue)
        if (arrival := tickets[i].arrival) < overdue_at or now - arrival > _LONG_WAIT * least_s[i]
    }
    calm = len(old) <= _FEW_OLD or sum(least_s[i] for i in queue) < _SMALL_BACKLOG * cluster.routing.max_wait_s
    if not calm and room + _MORE_IF_OVERDUE <= 0:
        return {}
    unrationed = _unrationed({i: now - tickets[i].arrival for i in old}, least_s, cluster) if calm else set()
    seen: Counter[tuple[str, str]] = Counter()
    rounds = {}
    for i in sorted(old, key=lambda i: tickets[i].arrival):
        user = tickets[i].owner, tickets[i].user
        seen[user] = rounds[i] = seen[user] + 1
    promoted = {}
    for i in sorted(rounds, key=rounds.__getitem__):
        overdue = tickets[i].arrival < overdue_at
        if i in unrationed:
            promoted[i] = 0
        elif room + _MORE_IF_OVERDUE * overdue > 0:
            promoted[i] = old[i] and min(max(old[i], _LEAST_PASSED), _MOST_PASSED)
            room -= promoted[i]
    return promoted


def _unrationed(waited_s: dict[int, float], least_s: Sequence[float], cluster: ClusterView) -> set[int]:
    last_call = {i for i in waited_s if waited_s[i] > _LAST_CALL * cluster.routing.max_wait_s}
    starved = {i for i in waited_s if waited_s[i] > _STARVED_WAIT * least_s[i]}
    return last_call | starved if len(starved) <= _FEW_OLD else last_call
