"""What any attempt on a node shows of that node: that it is loading a model, that it works, or that it has failed."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable

from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.backends.faults import (
    BadAnswer,
    BadRequest,
    LocalFailure,
    NodeFault,
    OtherWeights,
    OutOfMemory,
    Overflow,
    TagFault,
    TagMissing,
    Unreachable,
)
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node, route_to
from lmedge_router.ticket import Placement

_LOAD_OPTIONS = frozenset({"num_gpu", "main_gpu", "num_batch", "num_thread", "use_mmap", "draft_num_predict"})
# A node also fails on a `context` that holds a token which its model lacks.
_RISKY_FIELDS = _LOAD_OPTIONS | {"context"}


class Blame(ABC):
    def __init__(self, cluster: Cluster, discovery: Discovery, placement: Placement, node: Node, tag: Tag) -> None:
        self._cluster, self._discovery = cluster, discovery
        self._placement, self._node, self._tag = placement, node, tag
        self.began = time.monotonic()
        self._route = route_to(node.settings)

    @property
    def had_tokens(self) -> bool:
        return False

    @abstractmethod
    def _overflowed(self, fault: Overflow) -> None: ...

    def dispatched(self) -> None:
        if self._placement.cold:
            self._node.note_loading(self._tag)
            self._cluster.refresh(self._node)

    def _worked(self) -> None:
        if self._node.breaker.note_success(self._tag.key, self.began):
            self._discovery.tell(messages.Recovered(self._node.name, self._tag.key, time.monotonic() - self.began))

    def _excuse(self, failed_on: set[str]) -> None:
        """For a failure that says nothing of the node. Only the request that met it keeps away."""
        failed_on.add(self._node.name)
        self._discovery.ask_now(self._node)

    def _blame(self, fault: NodeFault, request_id: str, options: Iterable[str], failed_on: set[str]) -> None:
        """`options` are those that were sent. The node joins `failed_on` if this request should keep away."""
        node, tag = self._node, self._tag
        # After a reload, the failure may be that of an address which the node no longer has.
        if isinstance(fault, BadRequest) or self._route != route_to(node.settings):
            self._discovery.ask_now(node)
        elif isinstance(fault, LocalFailure | OtherWeights) or self._may_be_the_callers(fault, options):
            self._excuse(failed_on)
        elif isinstance(fault, BadAnswer):
            failed_on.add(node.name)
            if node.breaker.note_bad_answer(tag.key, request_id):
                self._discovery.mark_failed(node, [tag.key], fault.problem, self.began)
            self._discovery.ask_now(node)
        elif isinstance(fault, Unreachable):
            self._discovery.mark_down(node, fault.problem)
        elif isinstance(fault, TagMissing):
            self._discovery.mark_missing(node, tag)
        elif isinstance(fault, Overflow):
            self._overflowed(fault)
        elif isinstance(fault, OutOfMemory | TagFault):
            if isinstance(fault, OutOfMemory) and self._placement.cold and not self.had_tokens:
                node.note_out_of_memory(tag, self._placement.window, time.monotonic())
                self._discovery.tell(messages.TooLarge(node.name, tag.key, self._placement.window))
            self._discovery.mark_failed(node, [tag.key], fault.problem, self.began)
        else:
            # The tag as well, so that its time goes on doubling even if the node's other tags work.
            failed_on.add(node.name)
            self._discovery.mark_failed(node, [tag.key, WHOLE_NODE], fault.problem, self.began)

    def _may_be_the_callers(self, fault: NodeFault, options: Iterable[str]) -> bool:
        """One caller's `num_gpu: 999` must not take the model from everyone."""
        could_be_a_load = type(fault) in (NodeFault, OutOfMemory, TagFault) and not self.had_tokens
        return could_be_a_load and not _RISKY_FIELDS.isdisjoint(options)

    def _loaded(self, window: int) -> None:
        resident = self._node.resident.get(self._tag.weights)
        if resident is None or resident.window != window:
            self._discovery.mark_loaded(self._node, self._tag, window, self._placement.pin_window)
