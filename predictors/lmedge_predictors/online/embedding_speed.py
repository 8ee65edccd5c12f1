"""How fast one node embeds. Its tokens are estimates, here as in the plan, so that their error cancels out."""

from lmedge_predictors.online.rate import Rate
from lmedge_predictors.priors import LOAD_GB_S, PREFILL_RATE
from lmedge_predictors.tag import Tag

# Below this, fixed overheads take most of the time, so queries have a rate of their own.
_BATCH_TOKENS = 256
# Until a node has run a batch, it is hoped to be this much better at one than at a query.
_BATCH_GAIN = 4.0


class EmbeddingSpeed:
    def __init__(self) -> None:
        self._queries, self._batches, self._load = Rate(PREFILL_RATE), Rate(PREFILL_RATE), Rate(LOAD_GB_S)

    def tokens_s(self, tag: Tag, tokens: float = _BATCH_TOKENS) -> float | None:
        """None until the node has embedded with some tag."""
        if self._batches.typical and (tokens >= _BATCH_TOKENS or not self._queries.typical):
            return self._batches.of(tag) / tag.billions
        if self._queries.typical:
            return self._queries.of(tag) / tag.billions * (_BATCH_GAIN if tokens >= _BATCH_TOKENS else 1)
        return None

    def knows(self, tag: Tag) -> bool:
        return self._batches.knows(tag) or self._queries.knows(tag)

    def load_s(self, tag: Tag) -> float | None:
        return self._load.typical and tag.file_bytes / 1e9 / self._load.of(tag)

    def observe(self, tag: Tag, tokens: float, time_s: float, load_s: float) -> None:
        """`time_s` is without the load, and `load_s` is 0 if there was none."""
        if load_s > 0:
            self._load.add(tag, tag.file_bytes / 1e9 / load_s)
        if tokens > 0 and time_s > 0:
            (self._batches if tokens >= _BATCH_TOKENS else self._queries).add(tag, tokens / time_s * tag.billions)
