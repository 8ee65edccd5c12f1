"""How much longer a running request will hold its slot."""

from msgspec.structs import replace

from lmedge_router.ticket import Placement

# Lengths have a long tail, so work that has not ended is expected to go on for at least this share of its time so far.
OVERRUN_SHARE = 0.5
# An epoch that only looks for overruns comes no sooner than this, which bounds the time spent on them.
SOONEST_LOOK_S = 0.05


def remaining_s(placement: Placement, now: float, decode_tokens_s: float) -> float:
    """`decode_tokens_s` is the node's pace as now known, which this very request may have corrected."""
    cost = placement.chosen.cost
    decode_s = cost.decode_s * placement.decode_tokens_s / decode_tokens_s
    decoded_s = now - placement.at - cost.load_s - cost.prefill_s - cost.network_s
    return max(decode_s - decoded_s, OVERRUN_SHARE * decoded_s)


def load_alone(placement: Placement) -> Placement:
    """The placement of a request whose client has left. Only its load is left to do, so it costs no more than that."""
    cost = replace(placement.chosen.cost, prefill_s=0.0, decode_s=0.0)
    return replace(placement, candidates=(replace(placement.chosen, cost=cost),), preemptible=False)


def is_load_alone(placement: Placement) -> bool:
    return placement.cold and not (placement.chosen.cost.prefill_s or placement.chosen.cost.decode_s)
