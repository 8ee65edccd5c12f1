"""Carries out a request to unload. It needs no slot, and Ollama lets a model finish its answers before it goes."""

import asyncio

from lmedge_predictors.tag import Tag
from lmedge_proxy.api.exchange import Exchange
from lmedge_proxy.api.ollama.requests import Unload
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.backends.faults import NoAnswer
from lmedge_proxy.errors import RequestError, shown
from lmedge_router.state.changes import Unloaded
from lmedge_router.state.node import Node

_NODES_NAMED = 5


async def unload(exchange: Exchange, order: Unload) -> None:
    proxy, dispatcher, caller, request = exchange.proxy, exchange.proxy.dispatcher, exchange.caller, order.request
    cluster, trace, pinned = dispatcher.cluster, exchange.tracer.trace, request.preferences.node
    trace.source, trace.requested_model = "load", request.model[:200]
    exchange.accept(request)
    dispatcher.admission.check_node(pinned)
    allowed = proxy.models_for(caller)
    if (selection := allowed.select(request.model)) is None:
        raise allowed.refusal(request.model)
    keys = set(selection.tags)
    if len(keys) > 1:
        # Any key can unload one tag, as a chat with keep_alive 0 does. Unloading several could empty the cluster.
        caller.require_admin(f"unload all that {shown(request.model)} stands for, rather than one tag")
    else:
        trace.model = cluster.tags[selection.tags[0]].name

    nodes = [node for node in cluster.nodes.values() if pinned in (None, node.name) and keys & node.tags.keys()]
    await dispatcher.discovery.refreshed(nodes)
    # Tags that share their weights share one runner.
    runners = {(node, tag.weights): tag for node in nodes for tag in node.tags.values() if tag.key in keys}
    places = [(node, tag) for (node, _), tag in runners.items() if _holds(proxy, node, tag)]
    problems = await asyncio.gather(*(_tell(proxy, node, tag) for node, tag in places))
    if failed := [problem for problem in problems if problem]:
        message = f"{shown(request.model)} may still be loaded. {' '.join(failed[:_NODES_NAMED])}"
        raise RequestError(502, "node_error", message)
    trace.outcome = "ok"
    reply = order.reply(trace.id, trace.created)
    body = reply.unloaded(trace.model or request.model, [(node.name, tag.name) for node, tag in places])
    await exchange.connection.send_json(200, body, {})


def _holds(proxy: Proxy, node: Node, tag: Tag) -> bool:
    return tag.weights in node.resident or _is_busy(proxy, node, tag)


def _is_busy(proxy: Proxy, node: Node, tag: Tag) -> bool:
    return any(lane.uses(node, tag) for lane in proxy.lanes)


async def _tell(proxy: Proxy, node: Node, tag: Tag) -> str | None:
    """Returns what went wrong."""
    discovery = proxy.dispatcher.discovery
    try:
        await discovery.backend(node).unload(tag)
    except NoAnswer as fault:
        discovery.poll_now(node)
        return f"Node {node.name} {fault}."
    if not _is_busy(proxy, node, tag):
        discovery.apply(node, Unloaded(tag))
    return None
