"""Whose turn it is, under the default policy.

Chats go before background work, which goes in order of arrival. Of one user's chats the shortest goes first, except
that those which have waited long go before it, oldest first, unless the cluster is overloaded. A
near deadline goes before all of these. Users take turns by the node time that they have had of late, and so do keys,
so that a key gains nothing by claiming many users.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter

import numpy as np

from lmedge_router.state.cluster import ClusterView
from lmedge_router.ticket import Ticket

# A chat has waited long at this many times its own time. Predicted times are rough, so a wait soon says more than they.
_LONG_WAIT = 4.0
# A load counts this many times over in that, or serving by age would have nodes swap their models back and forth.
_LONG_WAIT_FOR_LOAD = 10.0
# If the old chats need more time than this, serving by age would make every short one wait for all the long ones.
_OVERLOAD_S = 20.0
# Seconds of predicted time that a ticket is charged for each second that its user has had, or will have first.
_FAIRNESS = 2.0


def order(
    tickets: Sequence[Ticket], least_s: Sequence[float], swap_s: Sequence[float], cluster: ClusterView, now: float
) -> list[int]:
    """`least_s` is each ticket's least cost on an idle cluster, and `swap_s` the part of it that is for loading."""
    usage_s, half_wait_s = cluster.history.usage_s, cluster.routing.max_wait_s / 2
    by_length = np.lexsort(([ticket.arrival for ticket in tickets], least_s)).tolist()

    def is_old(i: int) -> bool:
        long_s = _LONG_WAIT * (least_s[i] - swap_s[i]) + _LONG_WAIT_FOR_LOAD * swap_s[i]
        return now - tickets[i].arrival > min(long_s, half_wait_s)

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
    old = [*filter(is_old, chats)]
    # The longest is left out of the sum, so that one very long chat is not taken for an overload.
    is_overloaded = sum(least_s[i] for i in old[:-1]) > _OVERLOAD_S
    # A deadline after this time is met even from the back of the queue, so it gives no priority.
    near = now + half_wait_s + sum(least_s)
    deadlines = {i: deadline for i in by_length if (deadline := tickets[i].deadline) is not None and deadline < near}
    first = dict.fromkeys(sorted(deadlines, key=deadlines.__getitem__))
    first |= dict.fromkeys(() if is_overloaded else sorted(old, key=lambda i: tickets[i].arrival))
    turns: list[int] = []
    for priority, queue in (("interactive", chats), ("background", background)):
        queue = [*(i for i in first if tickets[i].priority == priority), *(i for i in queue if i not in first)]
        turns += take_turns(take_turns(queue, attrgetter("owner", "user")), attrgetter("owner"))
    return turns
