"""A batch of tickets as arrays: one row for each ticket, and one column for each candidate."""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import astuple

from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_router.candidates import CAPABILITIES, Candidates, Floats
from lmedge_router.ticket import Ticket


class Demands:
    """What differs only by ticket is a single column, which broadcasts."""

    def __init__(self, tickets: Sequence[Ticket], candidates: Candidates) -> None:
        # The spare last column takes the tags that have left the cluster since a ticket was made.
        by_tag = np.ones((6, len(tickets), len(candidates.tag_index) + 1))
        by_tag[0] = -1
        for i, ticket in enumerate(tickets):
            tags, *predicted = astuple(ticket.predictions)
            columns = np.array([candidates.tag_index.get(tag, -1) for tag in tags], dtype=np.intp)
            for layer, values in enumerate(predicted):
                if values:
                    by_tag[layer, i, columns] = values
        by_row = by_tag.take(candidates.tag, axis=2)
        self.accuracy, self.prompt_tokens, self.answer_tokens = by_row[:3]
        self.time_factor, self.compute_factor, self.memory_factor = by_row[3:]
        self.asked = self.accuracy >= 0
        if any(ticket.node for ticket in tickets):
            pins = _column(candidates.node_index.get(t.node, -1) if t.node else np.nan for t in tickets)
            self.asked &= np.isnan(pins) | (pins == candidates.node)

        self.theta = _column(ticket.theta for ticket in tickets)
        self.max_tokens = _column(ticket.max_tokens or np.nan for ticket in tickets)
        self.min_window = _column(ticket.min_window for ticket in tickets)
        self.least_tokens = _column(ticket.least_tokens for ticket in tickets)
        self.deadline = _column(np.inf if t.deadline is None else t.deadline for t in tickets)
        self.needs = {name: _column(name in t.needs for t in tickets) > 0 for name in CAPABILITIES}
        self.transfer_bytes = _column(t.prompt_bytes for t in tickets) + self.answer_tokens * BYTES_PER_TOKEN


def _column(values: Iterable[float]) -> Floats:
    return np.fromiter(values, dtype=float).reshape(-1, 1)
