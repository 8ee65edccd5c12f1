"""Reads from the expiries in /api/ps how long a node keeps each idle model."""

import math
from collections.abc import Sequence
from email.utils import parsedate_to_datetime

from lmedge_config.model_names import tag_key
from lmedge_proxy.backends.entries import Entry, timestamp
from lmedge_router.state.keep_alive import Range

# Both the expiry and the node's clock are read in whole seconds.
_SLACK_S = 2.0


class Expiries:
    """An expiry is set when its model goes idle, so a new one was set at some time since the last listing."""

    def __init__(self) -> None:
        self._shown: dict[tuple[str, str], Range] = {}  # by name and expiry
        self._listed_at = -math.inf

    def keep_alives(self, entries: Sequence[Entry], date: str) -> dict[str, Range]:
        """By tag. `date` is the reply's header, since the node's clock may differ from ours."""
        try:
            now = parsedate_to_datetime(date).timestamp()
        except (ValueError, OverflowError):
            return {}
        since_s, self._listed_at = max(now - self._listed_at, 0), now
        before, self._shown = self._shown, {}
        for entry in entries:
            if (key := (entry.name, entry.expires_at)) in before:
                self._shown[key] = before[key]
            # A busy model's expiry can lie in the past.
            elif (left_s := timestamp(entry.expires_at) - now) > 0:
                self._shown[key] = Range(left_s - _SLACK_S, left_s + since_s + _SLACK_S)
        return {tag_key(name): shown for (name, _), shown in self._shown.items()}
