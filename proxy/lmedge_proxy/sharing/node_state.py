"""Translates between changes to a node and the messages that tell other replicas of them."""

from lmedge_proxy import messages
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_router.state import changes
from lmedge_router.state.node import Node

# A message that is older than this says less about a node than the node's own listing does.
FRESH_S = 2.0


def message_for(node: Node, change: changes.NodeChange, now: float) -> messages.OfNode:
    match change:
        case changes.Down(fault):
            return messages.Down(node.name, fault)
        case changes.Failed(key, problem):
            return messages.BreakerOpened(node.name, key, problem, node.breaker.length_s(key))
        case changes.Succeeded(key, began):
            return messages.Recovered(node.name, key, now - began)
        case changes.TooLarge(tag, window):
            return messages.TooLarge(node.name, tag.key, window)
        case changes.Running(tag, window, pinned):
            return messages.Loaded(node.name, tag.key, window, pinned)
        case changes.Unloaded(tag):
            return messages.Unloaded(node.name, tag.key)
        case changes.Embedded(tag, widened_window, tokens, time_s, load_s):
            return messages.Embedded(node.name, tag.key, tokens, time_s or 0.0, load_s, widened_window)
    return messages.Changed(node.name)


def adopt(message: messages.OfNode, age_s: float, node: Node, discovery: Discovery, now: float) -> None:
    if isinstance(message, messages.Down) and age_s < FRESH_S:
        discovery.suspect(node, message.fault)
    elif change := _change_for(message, age_s, node, now):
        discovery.apply(node, change, now, share=False)


def _change_for(message: messages.OfNode, age_s: float, node: Node, now: float) -> changes.NodeChange | None:
    if isinstance(message, messages.Down | messages.Changed):
        return changes.Unclear()
    match message, node.tags.get(message.tag):
        case messages.BreakerOpened(_, key, reason, length_s), _:
            return changes.FailedElsewhere(key, reason, length_s, age_s)
        case messages.Recovered(_, key, took_s), _:
            return changes.Succeeded(key, now - age_s - took_s)
        case messages.TooLarge(window=window), tag if tag:
            return changes.TooLarge(tag, window, age_s)
        case messages.Embedded(_, _, tokens, time_s, load_s, widened_window), tag if tag:
            return changes.Embedded(tag, widened_window, tokens, time_s, load_s)
        case messages.Loaded(_, _, window, pinned), tag if tag and age_s < FRESH_S:
            return changes.Running(tag, window, pinned)
        case messages.Unloaded(), tag if tag and age_s < FRESH_S:
            return changes.Unloaded(tag)
    return None
