"""Applies what another replica found out about a node."""

import time

from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node

# What is older than this says less about a node than its own listing does.
FRESH_S = 2.0


def adopt(message: messages.OfNode, age_s: float, cluster: Cluster, discovery: Discovery) -> None:
    if (node := cluster.nodes.get(message.node)) is None:
        return
    now = time.monotonic()
    match message:
        case messages.Down() if age_s < FRESH_S:
            discovery.doubt(node, message.fault)
        case messages.Down() | messages.Changed():
            discovery.ask_now(node)
        case messages.BreakerOpened():
            node.breaker.adopt(message.tag, message.reason, now - age_s, message.length_s)
            node.breaker.note_time(now)
        case messages.Recovered():
            node.breaker.note_success(message.tag, now - age_s - message.took_s)
        case _:
            if tag := node.tags.get(message.tag):
                _adopt_for_tag(message, age_s, node, tag, discovery)
    discovery.changed(node)


def _adopt_for_tag(message: messages.OfTag, age_s: float, node: Node, tag: Tag, discovery: Discovery) -> None:
    match message:
        case messages.TooLarge():
            node.note_out_of_memory(tag, message.window, time.monotonic() - age_s)
            node.capacity.note_time(time.monotonic())
        case messages.Embedded():
            node.embedding.observe(tag, message.tokens, message.time_s, message.load_s)
            node.note_widened(tag, message.widened_window)
        case messages.Loaded() if age_s < FRESH_S:
            node.note_running(tag, message.window, message.pinned)
            discovery.ask_now(node)
        case messages.Unloaded() if age_s < FRESH_S:
            node.note_unloaded(tag)
