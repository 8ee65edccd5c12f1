"""The order of waiting pieces: keys take turns, then the users of a key, then the requests of a user."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from lmedge_router.ticket import Placement, Ticket, request_id_of

# A key, a user of it, or a request of that user.
Party = tuple[str, ...]

_LEVELS = 3
# As for chat, ten seconds of waiting make up for one of work.
_WAIT_PER_WORK = 10.0
# At most this many similar tickets of one user are put in order, which bounds the time of an epoch.
_MOST_SEEN = 128


def last_served(
    before: Mapping[Party, float], ran: Iterable[Placement], waiting: Sequence[Ticket], now: float
) -> dict[Party, float]:
    """When each party last had a node, given what has run since `before`. Only those that still wait matter."""
    oldest = min((ticket.arrival for ticket in waiting), default=now)
    served = {party: at for party, at in before.items() if at > oldest}
    for placement in ran:
        party = (placement.owner, placement.user, request_id_of(placement.ticket_id))
        served |= {party[: level + 1]: now for level in range(_LEVELS)}
    return served


def in_turn(
    waiting: Sequence[Ticket], served: Mapping[Party, float], work_s: Callable[[Ticket], float], overdue_at: float
) -> list[Ticket]:
    """Background work comes last, unless it arrived before `overdue_at`."""
    seen: Counter[object] = Counter()
    urgent: list[Ticket] = []
    patient: list[Ticket] = []
    for ticket in waiting:
        alike = (ticket.owner, ticket.user, ticket.priority, ticket.tag, ticket.node)
        seen[alike] += 1
        if seen[alike] <= _MOST_SEEN:
            (urgent if ticket.priority == "interactive" or ticket.arrival < overdue_at else patient).append(ticket)

    def interleaved(tickets: list[Ticket], level: int) -> list[Ticket]:
        if level == _LEVELS or len(tickets) < 2:
            return sorted(tickets, key=lambda ticket: ticket.arrival)
        parties: dict[Party, list[Ticket]] = defaultdict(list)
        for ticket in tickets:
            parties[(ticket.owner, ticket.user, request_id_of(ticket.id))[: level + 1]].append(ticket)
        places = [
            (round_, max(served.get(party, ticket.arrival), ticket.arrival) + _WAIT_PER_WORK * work_s(ticket), ticket)
            for party, own in parties.items()
            for round_, ticket in enumerate(interleaved(own, level + 1))
        ]
        return [ticket for *_, ticket in sorted(places, key=lambda place: place[:2])]

    return interleaved(urgent, 0) + interleaved(patient, 0)
