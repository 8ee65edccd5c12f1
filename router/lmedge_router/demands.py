"""A batch of tickets as arrays: one row for each ticket, and one column for each tag."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import astuple

from lmedge_predictors.priors import BYTES_PER_TOKEN
from lmedge_router.candidates import CAPABILITIES, Candidates, Floats
from lmedge_router.ticket import Ticket


class Demands:
    """What differs only by ticket is a single column, which broadcasts. `by_row` spreads tags over their nodes."""

    def __init__(self, tickets: Sequence[Ticket], candidates: Candidates) -> None:
        self._tag_of_row = candidates.tag
        # The spare last column takes the tags that have left the cluster since a ticket was made.
        by_tag = np.ones((6, len(tickets), len(candidates.tag_index) + 1))
        by_tag[0] = -1
        alike: dict[tuple[tuple[str, ...], int], list[int]] = defaultdict(list)
        predicted = [astuple(ticket.predictions) for ticket in tickets]
        for i, (tags, *layers) in enumerate(predicted):
            for layer, values in enumerate(layers):
                if values:
                    alike[tags, layer].append(i)
        columns = {tags: [candidates.tag_index.get(tag, -1) for tag in tags] for tags in {tags for tags, _ in alike}}
        for (tags, layer), members in alike.items():
            by_tag[layer, np.array(members)[:, None], columns[tags]] = [predicted[i][layer + 1] for i in members]
        self.accuracy, self.prompt_tokens, self.answer_tokens = by_tag[:3]
        self.time_factor, self.compute_factor, self.memory_factor = by_tag[3:]

        self.theta = _column(ticket.theta for ticket in tickets)
        self.max_tokens = _column(ticket.max_tokens or np.nan for ticket in tickets)
        self.min_window = _column(ticket.min_window for ticket in tickets)
        self.least_tokens = _column(ticket.least_tokens for ticket in tickets)
        wanted = [name for name in CAPABILITIES if any(name in ticket.needs for ticket in tickets)]
        self.needs = {name: _column(name in t.needs for t in tickets) > 0 for name in wanted}
        self.transfer_bytes = _column(t.prompt_bytes for t in tickets) + self.answer_tokens * BYTES_PER_TOKEN

    def by_row(self, by_tag: Floats) -> Floats:
        return by_tag.take(self._tag_of_row, axis=-1)


def _column(values: Iterable[float]) -> Floats:
    return np.fromiter(values, dtype=float).reshape(-1, 1)
