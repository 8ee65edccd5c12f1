"""Applies what another replica found out about a node."""

import time

from lmedge_predictors.tag import Tag
from lmedge_proxy import messages
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state.cluster import Cluster
from lmedge_router.state.node import Node

# What is older than this says less about a node than its own listing does.
FRESH_S = 2.0


def adopt(finding: messages.OfNode, age_s: float, cluster: Cluster, discovery: Discovery) -> None:
    if (node := cluster.nodes.get(finding.node)) is None:
        return
    now = time.monotonic()
    match finding:
        case messages.Down() if age_s < FRESH_S:
            discovery.doubt(node, finding.fault)
        case messages.Down() | messages.Changed():
            discovery.ask_now(node)
        case messages.Benched():
            node.bench.adopt(finding.tag, finding.reason, now - age_s, finding.length_s)
            node.bench.note_time(now)
        case messages.Recovered():
            node.bench.note_success(finding.tag, now - age_s - finding.took_s)
        case _:
            if tag := node.tags.get(finding.tag):
                _adopt_for_tag(finding, age_s, node, tag, discovery)
    discovery.changed(node)


def _adopt_for_tag(finding: messages.OfTag, age_s: float, node: Node, tag: Tag, discovery: Discovery) -> None:
    match finding:
        case messages.TooLarge():
            node.note_out_of_memory(tag, finding.window, time.monotonic() - age_s)
            node.capacity.note_time(time.monotonic())
        case messages.Embedded():
            node.embedding.observe(tag, finding.tokens, finding.time_s, finding.load_s)
            node.note_widened(tag, finding.widened_window)
        case messages.Loaded() if age_s < FRESH_S:
            node.note_running(tag, finding.window, finding.pinned)
            discovery.ask_now(node)
        case messages.Unloaded() if age_s < FRESH_S:
            node.note_unloaded(tag)
