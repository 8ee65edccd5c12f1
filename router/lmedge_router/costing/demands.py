"""A batch of tickets as arrays: one row for each ticket, and one column for each tag."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_router.state.candidates import CAPABILITIES, Candidates, Flags, Floats, Ints
from lmedge_router.ticket import Ticket

_POOLS_KEPT = 256


class Demands:
    """A value that is the same for all tags is one column, which broadcasts. `by_row` spreads tags over nodes."""

    def __init__(self, tickets: Sequence[Ticket], candidates: Candidates) -> None:
        self._tag_of_row = candidates.tag
        alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for i, ticket in enumerate(tickets):
            alike[ticket.predictions.tags].append(i)
        by_tag = np.empty((7, len(tickets), len(candidates.tag_index)))
        for tags, members in alike.items():
            # A last entry stands for each tag that was not asked for: an accuracy of -1, and 1 for the rest.
            ones = (1.0,) * len(tags)
            values: list[float] = []
            for i in members:
                _, accuracy, *others, _basis, _uncertainty = astuple(tickets[i].predictions)
                values += (*accuracy, -1.0)
                for layer in others:
                    values += layer or ones
                    values.append(1.0)
            given = np.fromiter(values, float, len(values)).reshape(len(members), 7, -1).swapaxes(0, 1)
            by_tag[:, members if len(alike) > 1 else slice(None)] = given.take(_columns(tags, candidates), axis=2)
        self.accuracy, self.prompt_tokens, self.answer_tokens = by_tag[0], by_tag[1], by_tag[2]
        self.time_factor, self.compute_factor, self.memory_factor, self.mean_factor = by_tag[3:]

        own = np.array(
            [(t.theta, t.max_tokens or np.nan, t.min_window, t.least_tokens, t.prompt_bytes) for t in tickets]
        )
        self.theta, self.max_tokens, self.min_window, self.least_tokens, prompt_bytes = own.T[:, :, None]
        self.has_max_tokens = any(ticket.max_tokens for ticket in tickets)
        self.has_min_window = any(ticket.min_window for ticket in tickets)
        self.needs = _by_capability([ticket.needs for ticket in tickets])
        self.wishes = _by_capability([ticket.wishes for ticket in tickets])
        self.transfer_bytes: Floats = prompt_bytes + self.answer_tokens * BYTES_PER_TOKEN

    def by_row(self, by_tag: Floats) -> Floats:
        return by_tag.take(self._tag_of_row, axis=-1)


def _by_capability(sets: Sequence[frozenset[str]]) -> dict[str, Flags]:
    """For each capability that is in any of the sets, a column that says which."""
    if not any(sets):
        return {}
    wanted = frozenset().union(*sets)
    return {name: np.array([[name in own] for own in sets]) for name in CAPABILITIES if name in wanted}


def _columns(tags: tuple[str, ...], candidates: Candidates) -> Ints:
    """Where each of the cluster's tags stands among these, which may include some that have since left it."""
    if (columns := candidates.tag_columns.get(tags)) is None:
        if len(candidates.tag_columns) >= _POOLS_KEPT:
            candidates.tag_columns.clear()
        places = {tag: place for place, tag in enumerate(tags)}
        columns = np.array([places.get(tag, len(tags)) for tag in candidates.tag_index], dtype=np.intp)
        candidates.tag_columns[tags] = columns
    return columns
