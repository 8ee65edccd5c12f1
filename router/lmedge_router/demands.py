"""A batch of tickets as arrays: one row for each ticket, and one column for each tag."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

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
        by_tag = np.ones((7, len(tickets), len(candidates.tag_index) + 1))
        by_tag[0] = -1
        alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for i, ticket in enumerate(tickets):
            alike[ticket.predictions.tags].append(i)
        for tags, members in alike.items():
            cells = np.array(members)[:, None], np.array([candidates.tag_index.get(tag, -1) for tag in tags], np.intp)
            _, *layers = zip(*(astuple(tickets[i].predictions) for i in members), strict=True)
            ones = (1.0,) * len(tags)
            for layer, values in zip(by_tag, layers, strict=True):
                if any(values):
                    flat = np.fromiter(chain.from_iterable([each or ones for each in values]), dtype=float)
                    layer[cells] = flat.reshape(len(members), -1)
        self.accuracy, self.prompt_tokens, self.answer_tokens = by_tag[:3]
        self.time_factor, self.compute_factor, self.memory_factor, self.mean_factor = by_tag[3:]

        own = np.array(
            [(t.theta, t.max_tokens or np.nan, t.min_window, t.least_tokens, t.prompt_bytes) for t in tickets]
        )
        self.theta, self.max_tokens, self.min_window, self.least_tokens, prompt_bytes = own.T[:, :, None]
        wanted = frozenset().union(*(ticket.needs for ticket in tickets))
        self.needs = {name: np.array([[name in t.needs] for t in tickets]) for name in CAPABILITIES if name in wanted}
        self.transfer_bytes: Floats = prompt_bytes + self.answer_tokens * BYTES_PER_TOKEN

    def by_row(self, by_tag: Floats) -> Floats:
        return by_tag.take(self._tag_of_row, axis=-1)
