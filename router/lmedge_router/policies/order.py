"""Whose turn it is, under the default policy.

Chats go before background work. Among one user's tickets the shortest goes first, but waiting makes up for length,
and a ticket that is running out of time goes before the rest. Users take turns by the node time that they have
had of late, and so do keys, so that a key gains nothing by claiming many users.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from lmedge_router.cluster import ClusterView
from lmedge_router.ticket import Ticket

# Seconds of predicted time that a ticket is forgiven for each second that it has waited.
_AGEING = 0.1
# Seconds of predicted time that a ticket is charged for each second that its user has had, or will have first.
_FAIRNESS = 2.0


def order(
    tickets: Sequence[Ticket], least_s: Sequence[float], swap_s: Sequence[float], cluster: ClusterView, now: float
) -> list[int]:
    """`least_s` is each ticket's least cost on an idle cluster, and `swap_s` the part of it that is for loading."""
    max_wait_s, usage_s = cluster.routing.max_wait_s, cluster.history.usage_s
    keys = []
    for ticket, least, swap in zip(tickets, least_s, swap_s, strict=True):
        left_s = ticket.arrival + max_wait_s - now
        if ticket.deadline is not None:
            left_s = min(left_s, ticket.deadline - now)
        if left_s < max_wait_s / 2:
            # Strictly by age, a backlog for several models would swap at every request, and never clear.
            keys.append((False, left_s + min(swap, max_wait_s / 4), ticket.arrival))
        else:
            keys.append((True, least - _AGEING * (now - ticket.arrival), ticket.arrival))
    own_s = [max(key, 0) if patient else 0 for patient, key, _ in keys]

    def take_turns(queue: list[int], group_of: Callable[[Ticket], Hashable]) -> list[int]:
        groups = [group_of(tickets[i]) for i in queue]
        had_s = {group: usage_s.of(group, now) for group in set(groups)}
        if len(had_s) < 2:
            return queue
        turns: dict[int, float] = {}
        last: dict[Hashable, float] = defaultdict(float)
        for i, group in zip(queue, groups, strict=True):
            turns[i] = last[group] = max(last[group], _FAIRNESS * had_s[group] + own_s[i])
            had_s[group] += least_s[i] - swap_s[i]
        return sorted(queue, key=turns.__getitem__)

    ordered: list[int] = []
    by_key = sorted(range(len(tickets)), key=keys.__getitem__)
    for priority in ("interactive", "background"):
        queue = [i for i in by_key if tickets[i].priority == priority]
        queue = take_turns(queue, lambda ticket: (ticket.owner, ticket.user))
        ordered += take_turns(queue, lambda ticket: ticket.owner)
    return ordered
