"""Puts one ticket's assessment into words and plain numbers."""

import numpy as np

from lmedge_predictors.online.footprint import mean_cores
from lmedge_router.assessment import Assessment, Block, Rejection
from lmedge_router.ticket import Cost, Prediction, Verdict

_BLOCKS: dict[int, str] = {
    Block.SLOTS: "no slot is free",
    Block.WINDOW: "the model is in use with a smaller window",
    Block.MEMORY: "running models leave too little memory",
    Block.COMPUTE: "running models leave too few cores",
    Block.BANDWIDTH: "running requests leave too little bandwidth",
}


def ranked_rows(assessment: Assessment) -> list[int]:
    """The first ticket's candidates: those that can start now, then the blocked, then the rejected."""
    total_s = assessment.wait_s[0] + assessment.time_s[0]
    order = np.lexsort((total_s, ~assessment.ready[0], ~assessment.allowed[0]))
    rows: list[int] = order[assessment.demands.asked[0][order]].tolist()
    return rows


def verdict(assessment: Assessment, row: int) -> Verdict:
    node, tag = assessment.candidates.pairs[row]
    parts = (assessment.wait_s, assessment.load_s, assessment.prefill_s, assessment.decode_s, assessment.network_s)
    seconds = [round(part.item(row), 6) for part in parts]
    seconds.append(round(sum(seconds), 6))
    load_s, running_s = assessment.load_s.item(row), assessment.prefill_s.item(row) + assessment.decode_s.item(row)
    cores = mean_cores(assessment.candidates.compute_cores.item(row), load_s, running_s)
    return Verdict(
        node=node.name,
        model=tag.name,
        predictions=Prediction(
            time_s=round(assessment.time_s.item(row), 6),
            accuracy=round(assessment.demands.accuracy.item(row), 6),
            compute_cores=round(cores * assessment.demands.compute_factor.item(row), 2),
            memory_bytes=round(assessment.memory_bytes.item(row)),
            response_tokens=round(assessment.demands.answer_tokens.item(row)),
        ),
        cost=Cost(*seconds),
        window=int(assessment.windows.size.item(row)),
        rejected=_rejection(assessment, row),
        blocked=_BLOCKS.get(assessment.block.item(row)),
    )


def _rejection(assessment: Assessment, row: int) -> str | None:
    node, _ = assessment.candidates.pairs[row]
    match Rejection(assessment.rejection.item(row)):
        case Rejection.TOOLS:
            return "does not support tools"
        case Rejection.VISION:
            return "does not support images (vision)"
        case Rejection.THINKING:
            return "does not support thinking"
        case Rejection.NODE_DOWN:
            return f"the node is down: it {node.fault}"
        case Rejection.MEMORY:
            needed_gb = assessment.memory_bytes.item(row) / 1e9
            return f"needs {needed_gb:.1f} GB of memory, and the node has {node.settings.memory_gb:g}"
        case Rejection.CONTEXT:
            wanted, largest = assessment.windows.needed.item(row), assessment.windows.largest.item(row)
            return f"needs a context window of {wanted:.0f} tokens, and the largest is {largest:.0f}"
        case Rejection.ACCURACY:
            accuracy = assessment.demands.accuracy.item(row)
            return f"accuracy {accuracy:.3f} is below the floor of {assessment.floor.item(0):.3f}"
        case Rejection.DEADLINE:
            return "would miss the deadline"
    return None
