"""Which nodes to measure with a probe, so that no user's request has to find out how slow they are.

A node that was never measured is assumed to be fast, or it would get no work. Left alone, each such node would take
a user's request in turn, and a Raspberry Pi can keep that user for minutes.
"""

from collections.abc import Container

from lmedge_predictors.request import ChatRequest, Message, Preferences
from lmedge_predictors.tag import Tag
from lmedge_router.state.cluster import ClusterView
from lmedge_router.state.node import Node

# This is long enough to show a node's pace.
PROBE_TOKENS = 24


def probe_request(node: Node, tag: Tag) -> ChatRequest:
    prompt = Message("user", "Name the months of the year, and say something about each.")
    preferences = Preferences(priority="background", node=node.name, profiling=True)
    return ChatRequest(tag.key, (prompt,), max_tokens=PROBE_TOKENS, preferences=preferences)


def first_probes(cluster: ClusterView, tried: Container[str]) -> list[tuple[Node, Tag]]:
    """The idle, unmeasured nodes that a running chat could have used, and the tag to ask on each."""
    candidates, found = cluster.candidates, dict[str, tuple[Node, Tag]]()
    if candidates.measured.all():
        return []
    busy = {placement.node for placement in cluster.running}
    for rival in (each for p in cluster.running if p.priority == "interactive" for each in p.candidates):
        i = candidates.node_index.get(rival.node)
        if i is None or rival.rejected or candidates.measured[i] or rival.node in tried or rival.node in busy:
            continue
        if tag := _harmless_tag(node := candidates.nodes[i], rival.model):
            found.setdefault(node.name, (node, tag))
    return list(found.values())


def _harmless_tag(node: Node, wanted: str) -> Tag | None:
    """A probe must evict nothing, so it loads the wanted model only on a node that holds none."""
    tags = (tag for tag in node.tags.values() if "completion" in tag.capabilities and not tag.is_cloud)
    return next((tag for tag in tags if (tag.weights in node.resident if node.resident else tag.name == wanted)), None)
