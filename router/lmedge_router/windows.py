"""Which context window a request runs with.

Ollama reloads a model whenever the window changes, and omitting it means "the default", not "what is
loaded". So, in order: keep the resident window while it fits; use the default, unnamed, so that the
Modelfile and the node's own setting hold; otherwise double the default until it fits.
"""

from typing import NamedTuple

import numpy as np

from lmedge_router.candidates import Candidates, Flags, Floats
from lmedge_router.demands import Demands
from lmedge_router.occupancy import Occupancy

_LEAST_ROOM_TOKENS = 512
# Many clients send a huge max_tokens to mean "no limit". This much of one is worth a reload,
_WORTH_A_RELOAD_TOKENS = 2_048
# and one up to this size is given in full by a load that happens anyway.
_WORTH_MEMORY_TOKENS = 8_192
_WINDOW_STEP = 1_024


class Windows(NamedTuple):
    size: Floats
    pin: Flags  # the node must be told the size
    load: Flags  # the model must be loaded or reloaded
    largest: Floats
    room: Floats  # what is set aside for the answer
    needed: Floats  # the prompt and its predicted answer, or the client's num_ctx
    holds_prompt: Flags


def choose_windows(demands: Demands, candidates: Candidates, occupancy: Occupancy, max_context: int) -> Windows:
    default, resident = candidates.default_window, occupancy.resident_window
    spare_bytes = candidates.memory_bytes[candidates.node] - candidates.fixed_bytes
    by_memory = np.floor(spare_bytes / candidates.bytes_per_token / _WINDOW_STEP) * _WINDOW_STEP
    ceiling = np.maximum(default, np.minimum(np.minimum(candidates.context_limit, max_context), by_memory))
    largest = np.maximum(ceiling, resident)

    likely = 2 * demands.answer_tokens
    room = np.where(
        np.isnan(demands.max_tokens),
        np.maximum(likely, _LEAST_ROOM_TOKENS),
        np.minimum(np.maximum(likely, _WORTH_A_RELOAD_TOKENS), demands.max_tokens),
    )
    wanted = np.maximum(demands.prompt_tokens + room, demands.min_window)
    needed = np.maximum(demands.prompt_tokens + demands.answer_tokens, np.minimum(demands.min_window, max_context))
    keep = resident >= np.minimum(wanted, largest)

    promised = np.where(demands.max_tokens <= _WORTH_MEMORY_TOKENS, demands.max_tokens, 0)
    doublings = np.ceil(np.log2(np.maximum(np.maximum(wanted, demands.prompt_tokens + promised) / default, 1)))
    size = np.where(keep, resident, np.minimum(default * np.exp2(doublings), ceiling))
    unsure = (demands.min_window > 0) & ~candidates.default_known
    pin = (size != default) | np.where(keep, occupancy.pinned, unsure)
    return Windows(size, pin, ~keep, largest, room, needed, demands.least_tokens < largest)
