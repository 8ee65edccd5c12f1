"""Answers /api/show: a tag as a node describes it, less that node's paths, and `auto` by what its tags can do."""

import msgspec

from lmedge_config.model_names import tag_key
from lmedge_proxy.api.ollama.models import routed_description
from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.errors import RequestError, shown
from lmedge_proxy.lifecycle.allowed_models import AllowedModels
from lmedge_proxy.nodes.discovery import Discovery

_NODES_TRIED = 3
_RETRY_S = 3


async def show(allowed: AllowedModels, discovery: Discovery, name: str, verbose: bool) -> bytes:
    cluster, selection = allowed.cluster, allowed.select(name)
    if selection is None and tag_key(name) not in map(tag_key, allowed.virtual()):
        raise allowed.refusal(name)
    if (key := cluster.names.target(name) or "") not in cluster.tags:
        return msgspec.json.encode(routed_description(allowed, name))
    holders = [node for node in cluster.nodes.values() if key in node.tags]
    problems = {node.name: node.fault for node in holders if node.fault}
    # Nodes may differ on what a name means, and /api/tags lists the last Ollama's.
    holders.sort(key=lambda node: not node.listing.is_of_other_server)
    for node, tag in [(node, node.tags[key]) for node in reversed(holders) if node.healthy][:_NODES_TRIED]:
        try:
            return await discovery.backend(node).describe(tag, verbose)
        except NoAnswer as fault:
            problems[node.name] = str(fault)
            discovery.poll_now(node)
    # The status is not 404, which would make `ollama run` try to pull the model.
    causes = " ".join([f"Node {node} {problem}." for node, problem in problems.items()][-_NODES_TRIED:])
    raise RequestError(503, "no_node", f"No node can show {shown(name)}. {causes}", retry_after_s=_RETRY_S)
