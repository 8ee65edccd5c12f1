"""One request for embeddings on its way through the lane."""

from dataclasses import dataclass

from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.tag import Tag
from lmedge_proxy.embedding.digests import Source
from lmedge_proxy.lifecycle.job import Client


@dataclass(slots=True)
class EmbeddingJob:
    id: str
    owner: str
    client: Client
    request: EmbeddingRequest
    arrival: float
    tag: Tag
    source: Source
    may_cut: bool
    client_window: int | None  # its `num_ctx`, within the limits
    longest_input: int  # in tokens, with the widest window that it may have
    notes: list[str]
    width: int | None = None  # of the vectors so far
    tickets: int = 0
    running: int = 0
    ran_until: float = 0.0  # when one of its pieces last had a node
