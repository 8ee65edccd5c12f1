"""Which context window a request runs with.

Ollama reloads a model whenever the window changes, and omitting it means "the default", not "what is
loaded". So, in order: keep the resident window while it fits; use the default, unnamed, so that the
Modelfile and the node's own setting hold; otherwise double the default until it fits.
"""

from typing import NamedTuple

import numpy as np

from lmedge_router.costing.demands import Demands
from lmedge_router.state.candidates import Candidates, Floats

_LEAST_ROOM_TOKENS = 512
# Many clients send a huge max_tokens to mean "no limit", so only this much of it can cause a reload.
_WORTH_A_RELOAD_TOKENS = 2_048
# A load that happens anyway makes room for all of a max_tokens up to this size.
_WORTH_MEMORY_TOKENS = 8_192


class Windows(NamedTuple):
    keep_at: Floats  # a resident window of this size or more is kept
    fresh: Floats  # the size to load otherwise
    ceiling: Floats  # the largest that a load may ask for
    largest: Floats  # the ceiling, or the resident window if that is larger
    needed: Floats  # the prompt and its predicted answer, or the client's num_ctx
    room: Floats  # what is set aside for the answer, by tag


def choose_windows(demands: Demands, candidates: Candidates, resident: Floats, max_context: int) -> Windows:
    default = candidates.default_window
    ceiling = np.maximum(default, np.minimum(candidates.fitting_window, max_context))
    largest = np.maximum(ceiling, resident)

    likely = 2 * demands.answer_tokens
    room = np.maximum(likely, _LEAST_ROOM_TOKENS)
    if demands.has_max_tokens:
        limited = np.minimum(np.maximum(likely, _WORTH_A_RELOAD_TOKENS), demands.max_tokens)
        room = np.where(np.isnan(demands.max_tokens), room, limited)
    wanted, needed = demands.prompt_tokens + room, demands.prompt_tokens + demands.answer_tokens
    if demands.has_min_window:
        wanted = np.maximum(wanted, demands.min_window)
        needed = np.maximum(needed, np.minimum(demands.min_window, max_context))
    keep_at = np.minimum(at_best := demands.by_row(wanted), largest)

    if demands.has_max_tokens:
        promised = np.where(demands.max_tokens <= _WORTH_MEMORY_TOKENS, demands.max_tokens, 0)
        at_best = demands.by_row(np.maximum(wanted, demands.prompt_tokens + promised))
    fresh = default[None, :].repeat(len(wanted), axis=0)
    if np.count_nonzero(outgrown := at_best > default):
        long = outgrown.any(axis=1)
        doublings = np.ceil(np.log2(np.maximum(at_best[long] / default, 1)))
        fresh[long] = np.minimum(default * np.exp2(doublings), ceiling)
    return Windows(keep_at, fresh, ceiling, largest, demands.by_row(needed), room)
