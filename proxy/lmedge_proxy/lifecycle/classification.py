"""What each kind of failure is taken to say about its node."""

from typing import NamedTuple

from lmedge_proxy.backends import faults
from lmedge_proxy.lifecycle.attempt import Attempt
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.state.changes import Crowded, Down, Failed, NodeChange, TagGone, TooLarge, Unclear

# A client's value for one of these options can make a load fail.
LOAD_OPTIONS = frozenset({"num_gpu", "main_gpu", "num_batch", "num_thread", "use_mmap", "draft_num_predict"})


class Consequences(NamedTuple):
    changes: tuple[NodeChange, ...]
    avoid_node: bool = False  # this request should try another node first


# For a failure that may be the request's own doing. Only that request keeps away from the node.
EXCUSED = Consequences((Unclear(),), avoid_node=True)


def classify_failure(fault: faults.NodeFault, attempt: Attempt, request_id: str, is_risky: bool) -> Consequences:
    """`is_risky` says that the request has options that can fail a load, as `num_gpu: 999` can."""
    tag, began = attempt.tag, attempt.began
    tag_failed = Failed(tag.key, fault.problem, began)
    if is_risky and not attempt.had_tokens and type(fault) in (faults.NodeFault, faults.OutOfMemory, faults.TagFault):
        return EXCUSED
    match fault:
        case faults.BadRequest():
            return Consequences((Unclear(),))
        case faults.Overflow() | faults.Misdescribed() | faults.CannotResume():
            return Consequences(())
        case faults.LocalFailure() | faults.OtherWeights():
            return EXCUSED
        case faults.BadAnswer():
            return Consequences((Failed(tag.key, fault.problem, began, bad_answer_to=request_id),), avoid_node=True)
        case faults.Unreachable():
            return Consequences((Down(fault.problem),))
        case faults.TagMissing():
            return Consequences((TagGone(tag),))
        case faults.SharedWindowFull():
            return Consequences((Crowded(fault.streams, began),))
        case faults.OutOfMemory() if attempt.placement.cold and not attempt.had_tokens:
            return Consequences((TooLarge(tag, attempt.placement.window), tag_failed))
        case faults.OutOfMemory() | faults.TagFault():
            return Consequences((tag_failed,))
    # The tag's breaker opens too, so that its time goes on doubling even if the node's other tags work.
    return Consequences((Failed(WHOLE_NODE, fault.problem, began), tag_failed), avoid_node=True)
