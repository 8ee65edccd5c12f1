"""The part of `lmedge check` that holds each node's `kind`, `models` and `keep_loaded` against what the nodes say."""

from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace

from lmedge.server.background import in_background
from lmedge.terminal import say
from lmedge_config.model_names import tag_key
from lmedge_config.schema import Settings
from lmedge_config.servers import fits, settings_for, title
from lmedge_config.values import nearest
from lmedge_proxy.backends.transport import open_session
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node
from lmedge_router.state.warm_set import WarmSet


async def asked_once(settings: Settings) -> Cluster:
    # The next round would come after an hour.
    cluster = Cluster(replace(settings, discovery_s=3_600))
    async with open_session() as session, in_background((discovery := Discovery(cluster, session)).run()):
        await discovery.first_round(None)
    return cluster


async def check_models(cluster: Cluster) -> list[str]:
    """Prints what is only doubtful, and returns what is wrong."""
    if unrated := sorted(cluster.tags[key].name for key in cluster.names.unrated):
        say(f"`auto` passes over {', '.join(unrated)}, of which nothing is known. See nodes.models.", "yellow")
    named = tuple(replace(node, kind=None) for node in cluster.settings.nodes if node.kind not in (None, "openai"))
    for name, found in (await asked_once(replace(cluster.settings, nodes=named))).nodes.items():
        if found.kind not in ("", "openai", kind := cluster.nodes[name].settings.kind):
            say(f"Node {name} answers as {title(found.kind)} does, but its `kind` is {kind}.", "yellow")
    return [problem for node in cluster.nodes.values() if node.healthy for problem in _problems(node, cluster)]


def _problems(node: Node, cluster: Cluster) -> Iterator[str]:
    yield from WarmSet(node, 0).plan()[1]
    if node.kind == "ollama":
        if node.settings.models:
            yield f"Node {node.name} runs Ollama, which describes its own models: take out its `models`."
        return
    ids = [tag.weights for tag in node.listing.tags.values()]
    for pattern in node.settings.models:
        if not any(fits(pattern, each) for each in ids):
            yield f"Node {node.name} has no model {pattern!r} (nodes.models). It has {', '.join(ids) or 'none'}."
    others = {key for other in cluster.nodes.values() if other is not node for key in other.tags}
    for name, count in Counter(filter(None, (settings_for(node.settings, each).same_as for each in ids))).items():
        if count > 1:
            yield f"{count} models of node {node.name} are said to be {name!r} (same_as), and only one can be."
        elif tag_key(name) not in others and (close := nearest(name, others)):
            say(f"No other node has {name!r} (same_as on node {node.name}). Did you mean {close!r}?", "yellow")
