"""The longest input that a node takes.

Ollama needs an input to fit both `num_ctx` and `num_batch`, and reloads the model when either changes. A window
is *widened* when both have been set to it. It then stays so for as long as the model is loaded.
"""

import math
from typing import NamedTuple

from lmedge_predictors.tag import Tag
from lmedge_router.state.node import Node
from lmedge_router.ticket import Ticket

DEFAULT_BATCH_TOKENS = 2_048


class Window(NamedTuple):
    tokens: int
    pinned: bool  # the node must be told it
    widened: bool
    is_fixed: bool = False  # by the server, which takes an input of the whole window

    @property
    def input_tokens(self) -> int:
        return self.tokens if self.widened or self.is_fixed else min(self.tokens, DEFAULT_BATCH_TOKENS)


def window_for(ticket: Ticket, node: Node, tag: Tag) -> Window:
    """A ticket's `max_tokens` is the client's own `num_ctx`, and `min_window` what an input has been found to need."""
    if not node.traits_of(tag).sets_window:
        return Window(node.default_window(tag), False, False, is_fixed=True)
    widened = node.widened_window(tag)
    if ticket.max_tokens:
        return Window(ticket.max_tokens, True, bool(ticket.min_window) or widened == ticket.max_tokens)
    if tokens := max(widened, ticket.min_window):
        return Window(tokens, True, True)
    return Window(node.default_window(tag), False, False)


def is_loaded(window: Window, node: Node, tag: Tag) -> bool:
    resident = node.resident.get(tag.weights)
    if resident is None or window.widened != bool(node.widened_window(tag)):
        return False
    # A model that someone else loaded most likely has the node's default.
    return resident.window == window.tokens or not (window.pinned or node.knows_default_window(tag))


def widest_window(node: Node, tag: Tag) -> int:
    """The window is a power of two where memory limits it, so that it does not move with every measurement."""
    if not node.traits_of(tag).sets_window:
        return node.default_window(tag)
    demand, limit_bytes = node.footprint.demand(tag), (node.settings.memory_gb or math.inf) * 1e9
    fits = (limit_bytes - demand.fixed_bytes) / demand.bytes_per_token
    return tag.context_limit if fits >= tag.context_limit else 1 << int(math.log2(max(fits, 1)))
