"""The routes that act on nodes: drain, resume and pull."""

from functools import partial

from litestar import post
from litestar.types import ASGIApp
from msgspec import Struct

from lmedge_config.values import nearest
from lmedge_proxy.api.bodies.decoding import Name, decode_body
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.pulling import OWN_LINES, pull_and_report
from lmedge_proxy.api.routes.entry import AnyRequest, admit, untraced
from lmedge_proxy.errors import RequestError, shown
from lmedge_proxy.status import NodeStatus
from lmedge_router.state.node import Node

_NODES_NAMED = 20


class _PullBody(Struct, forbid_unknown_fields=True):
    model: Name
    nodes: tuple[Name, ...] = ()
    insecure: bool = False
    stream: bool = True


# A node's default name holds any path that its URL has, so the name and the action are read from one parameter.
@post("/lmedge/v1/nodes/{name_and_action:path}", status_code=200)
async def drain_or_resume(request: AnyRequest) -> NodeStatus:
    proxy, caller = admit(request)
    caller.require_admin("drain or resume a node")
    name, _, action = request.path_params["name_and_action"].removeprefix("/").rpartition("/")
    if action not in ("drain", "resume"):
        raise RequestError(404, "unknown_route", "A node's routes are /lmedge/v1/nodes/NAME/drain and /resume.")
    node = _node_named(proxy, name)
    await proxy.maintenance.drains.set(node, action == "drain")
    await proxy.share_change()
    return next(each for each in proxy.status().nodes if each.name == _node_named(proxy, name).name)


@post("/lmedge/v1/pull")
async def pull(request: AnyRequest) -> ASGIApp:
    admit(request)[1].require_admin("pull a model")
    proxy, _, body = await untraced(request, partial(decode_body, shape=_PullBody), is_free_for_admins=True)
    nodes = [_node_named(proxy, name) for name in dict.fromkeys(body.nodes)]
    return pull_and_report(proxy, body.model, nodes, body.insecure, body.stream, OWN_LINES)


def _node_named(proxy: Proxy, name: str) -> Node:
    nodes = proxy.dispatcher.cluster.nodes
    if name in nodes:
        return nodes[name]
    listed = ", ".join([*nodes][:_NODES_NAMED]) + ", and more" * (len(nodes) > _NODES_NAMED)
    hint = f"Did you mean {close!r}?" if (close := nearest(name, nodes)) else f"The nodes are {listed}."
    raise RequestError(404, "node_not_found", f"There is no node {shown(name)}. {hint}")


ROUTES = (drain_or_resume, pull)
