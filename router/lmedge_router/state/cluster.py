"""The nodes as a whole, and the view of them that a plan is made from."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from lmedge_config.model_names import ModelNames, ServedNames
from lmedge_config.overrules import matching
from lmedge_config.schema import Routing, Settings
from lmedge_predictors.tag import Tag
from lmedge_router.state.candidates import Candidates
from lmedge_router.state.changes import Effects, NodeChange
from lmedge_router.state.history import History
from lmedge_router.state.naming import Naming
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
        self.nodes = {node.name: Node(node, settings.slots) for node in settings.nodes}
        self.history = History(self.nodes)
        self._served, self._has_other_servers = ServedNames(), False
        self._stale = True

    def reconfigure(self, settings: Settings) -> None:
        """A node stays if its name does. One with a new name and an old URL starts from what was learned there."""
        names = {entry.name for entry in settings.nodes}
        leaving = {node.settings.url: node for node in self.nodes.values() if node.name not in names}
        nodes = {}
        for entry in settings.nodes:
            # A renamed node is copied, since its running streams are known by the old name.
            node = self.nodes.get(entry.name) or copy.copy(leaving.get(entry.url)) or Node(entry, settings.slots)
            node.reconfigure(entry, settings.slots)
            nodes[entry.name] = node
        self.settings, self.nodes = settings, nodes
        self._name_tags()
        self.history.reconfigure(nodes)
        self._stale = True

    def apply(self, node: Node, change: NodeChange, now: float) -> Effects:
        listing, slots = node.listing, node.slots
        effects = change.apply_to(node, now)
        has_new_tags = node.listing is not listing and self._name_tags(node)
        if node.slots != slots or (has_new_tags and self._has_other_servers):
            self.history.reconfigure(self.nodes)
        self._stale |= has_new_tags or node.slots != slots
        if has_new_tags:
            effects |= Effects.REQUEUE | Effects.SHARE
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
        self._rebuild()
        healthy = (node for node in self.nodes.values() if node.healthy)
        return {key: self._joined.get(key, tag) for node in healthy for key, tag in node.tags.items()}

    def largest_window(self, key: str) -> int:
        """That the tag could have on any node, whatever its memory."""
        held = [(node, node.tags[key]) for node in self.nodes.values() if key in node.tags]
        return max(t.context_limit if node.traits_of(t).sets_window else node.default_window(t) for node, t in held)

    def view(self, running: Sequence[Placement] = ()) -> ClusterView:
        self._rebuild()
        running = [placement for placement in running if placement.node in self.nodes]
        return ClusterView(self._candidates, running, self.settings.routing, self.history)

    def _name_tags(self, only: Node | None = None) -> bool:
        """Turns the nodes' listings into their tags, and returns whether any changed. `only` has a new listing."""
        if only and not (self._has_other_servers or only.listing.is_of_other_server):
            return only.note_tags(only.listing)
        naming = Naming(list(self.nodes.values()))
        self._has_other_servers = bool(naming.listings)
        before, self._served = self._served, naming.names
        changed = [node.note_tags(naming.listings.get(node, node.listing)) for node in self.nodes.values()]
        return any(changed) or self._served != before

    def _rebuild(self) -> None:
        """The candidates are rebuilt only when needed, since at start-up all nodes list their tags at once."""
        if not self._stale:
            return
        self._stale = False
        nodes = list(self.nodes.values())
        self._candidates = Candidates(nodes)
        self._tags = {key: tag for node in reversed(nodes) for key, tag in node.tags.items()}
        # A tag that several kinds of server hold can do what it can do on any of them.
        self._joined = {key: self._tags[key] for node in nodes if node.listing.is_of_other_server for key in node.tags}
        for key, tag in (item for node in nodes for item in node.tags.items() if item[0] in self._joined):
            known = self._joined[key]
            self._joined[key] = replace(known, capabilities=known.capabilities | tag.capabilities)
        self._tags |= self._joined
        chat = {tag.key: tag.parameters for _, tag in self._candidates.pairs}
        unrated = self._served.unrated - matching(self._served.unrated, self.settings.routing.like)
        self._names = ModelNames(self.settings, self._tags, chat, dataclasses.replace(self._served, unrated=unrated))
