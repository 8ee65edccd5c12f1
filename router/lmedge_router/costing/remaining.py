"""How much longer a running request will hold its slot."""

import math

from msgspec.structs import replace

from lmedge_router.ticket import Placement

_LEAST_SPREAD = 0.02
# Far past its prediction, a request is expected to go on for at least this share of its overrun.
_OVERRUN_SHARE = 0.5
_FARTHEST_DEVIATIONS = 6.0


def remaining_s(placement: Placement, now: float, decode_tokens_s: float, spread: float) -> float:
    """`decode_tokens_s` is the node's pace as now known, which this very request may have corrected.

    An answer's length is taken as log-normal about its prediction, so one that has not ended yet is
    expected to be longer than predicted, and the more so the worse predictions have been.
    """
    cost = placement.chosen.cost
    decode_s = cost.decode_s * placement.decode_tokens_s / decode_tokens_s
    decoded_s = now - placement.at - cost.load_s - cost.prefill_s - cost.network_s
    if decoded_s <= 0:
        return decode_s - decoded_s
    spread = max(spread, _LEAST_SPREAD)
    deviations = math.log(decoded_s / max(decode_s, 1e-9)) / spread + spread / 2
    overrun_s = _OVERRUN_SHARE * (decoded_s - decode_s)
    if deviations > _FARTHEST_DEVIATIONS:
        return overrun_s
    return max(decode_s * _beyond(deviations - spread) / _beyond(deviations) - decoded_s, overrun_s)


def load_alone(placement: Placement) -> Placement:
    """The placement of a request whose client has left. Only its load is left to do, so it costs no more than that."""
    cost = replace(placement.chosen.cost, prefill_s=0.0, decode_s=0.0)
    return replace(placement, candidates=(replace(placement.chosen, cost=cost),), preemptible=False)


def is_load_alone(placement: Placement) -> bool:
    return placement.cold and not (placement.chosen.cost.prefill_s or placement.chosen.cost.decode_s)


def _beyond(deviations: float) -> float:
    return math.erfc(deviations / math.sqrt(2))
