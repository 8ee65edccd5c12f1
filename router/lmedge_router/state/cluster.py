"""The nodes as a whole, and the view of them that a plan is made from."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

from lmedge_config.model_names import ModelNames
from lmedge_config.schema import Routing, Settings
from lmedge_predictors.tag import Tag
from lmedge_router.state.candidates import Candidates
from lmedge_router.state.changes import Effects, NodeChange
from lmedge_router.state.history import History
from lmedge_router.state.node import Node
from lmedge_router.ticket import Placement


class ClusterView(NamedTuple):
    candidates: Candidates
    running: Sequence[Placement]
    routing: Routing
    history: History

    def snapshot(self) -> "ClusterView":
        """A copy for a plan in another thread. The history's copy is shallow: such a plan reads only its numbers."""
        return ClusterView(self.candidates.snapshot(), tuple(self.running), self.routing, copy.copy(self.history))


class Cluster:
    """The only writer of node state, so that the candidates cannot fall behind the nodes."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.nodes = {node.name: Node(node) for node in settings.nodes}
        self.history = History(self.nodes)
        self._stale = True

    def reconfigure(self, settings: Settings) -> None:
        """A node stays if its name does. One with a new name and an old URL starts from what was learned there."""
        names = {entry.name for entry in settings.nodes}
        leaving = {node.settings.url: node for node in self.nodes.values() if node.name not in names}
        nodes = {}
        for entry in settings.nodes:
            # A renamed node is copied, since its running streams are known by the old name.
            node = self.nodes.get(entry.name) or copy.copy(leaving.get(entry.url)) or Node(entry)
            node.reconfigure(entry)
            nodes[entry.name] = node
        self.settings, self.nodes = settings, nodes
        self.history.reconfigure(nodes)
        self._stale = True

    def apply(self, node: Node, change: NodeChange, now: float) -> Effects:
        tags, slots = node.tags, node.slots
        effects = change.apply_to(node, now)
        if node.slots != slots:
            self.history.reconfigure(self.nodes)
        self._stale |= node.tags is not tags
        # A node that a reload has removed may still be finishing its streams.
        if effects and not self._stale and self.nodes.get(node.name) is node:
            self._candidates.refresh(node)
        return effects

    @property
    def tags(self) -> dict[str, Tag]:
        """Every tag by its key, those of nodes that are down included."""
        self._rebuild()
        return self._tags

    @property
    def names(self) -> ModelNames:
        self._rebuild()
        return self._names

    def available_tags(self) -> dict[str, Tag]:
        return {key: tag for node in self.nodes.values() if node.healthy for key, tag in node.tags.items()}

    def view(self, running: Sequence[Placement] = ()) -> ClusterView:
        self._rebuild()
        running = [placement for placement in running if placement.node in self.nodes]
        return ClusterView(self._candidates, running, self.settings.routing, self.history)

    def _rebuild(self) -> None:
        """The candidates are rebuilt only when needed, since at start-up all nodes list their tags at once."""
        if not self._stale:
            return
        self._stale = False
        nodes = list(self.nodes.values())
        self._candidates = Candidates(nodes)
        self._tags = {key: tag for node in reversed(nodes) for key, tag in node.tags.items()}
        chat = {tag.key: tag.parameters for _, tag in self._candidates.pairs}
        self._names = ModelNames(self.settings, self._tags, chat)
