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
# Many clients send a huge max_tokens to mean "no limit". Only this much of it is worth a reload.
_MOST_PROMISED_TOKENS = 2_048
# An estimate may be too high, so a prompt near the limit is sent, and the node's own count decides.
_ESTIMATE_DOUBT = 0.75
_WINDOW_STEP = 1_024


class Windows(NamedTuple):
    size: Floats
    pin: Flags  # the node must be told the size
    load: Flags  # the model must be loaded or reloaded
    largest: Floats
    wanted: Floats  # the prompt and room for its answer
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
        np.minimum(np.maximum(likely, _MOST_PROMISED_TOKENS), demands.max_tokens),
    )
    # Ollama itself caps a client's num_ctx at the model's limit.
    asked = np.minimum(demands.min_window, candidates.context_limit)
    wanted = np.maximum(demands.prompt_tokens + room, asked)
    least = np.maximum(demands.prompt_tokens * np.where(demands.counted, 1, _ESTIMATE_DOUBT) + 1, asked)

    target = np.minimum(wanted, largest)
    keep = resident >= target
    doublings = np.ceil(np.log2(np.maximum(target / default, 1)))
    size = np.where(keep, resident, np.minimum(default * np.exp2(doublings), ceiling))
    unsure = (demands.min_window > 0) & ~candidates.default_known
    pin = (size != default) | np.where(keep, occupancy.pinned, unsure)
    return Windows(size, pin, ~keep, largest, wanted, least <= largest)
