"""Puts a cost estimate into words and plain numbers, and makes the placement that keeps them."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.catalogue.rating import Basis
from lmedge_predictors.online.footprint import mean_cores
from lmedge_predictors.tag import Tag
from lmedge_router.costing.assessment import Rejection
from lmedge_router.costing.estimate import Block, CostEstimate
from lmedge_router.state.node import Node
from lmedge_router.ticket import CANDIDATES_KEPT, Best, Cost, Placement, Prediction, ScoredCandidate

RULED_OUT = {reason.value: reason.name.lower() for reason in Rejection if reason > Rejection.NOT_ASKED}
FAILED_HERE = "the node has failed this request"
# Redaction finds the reason by this word, since it can quote a node's reply to another client.
BREAKER_OPEN = "benched"
_ASSUMED_TOO_LOW = "its assumed accuracy is below the floor"
_BELOW_FLOOR = Rejection.ACCURACY.value
_OUT_OF_REACH = (Rejection.DRAINED, Rejection.NODE_DOWN, Rejection.FAILED_HERE, Rejection.BENCHED)
_BLOCKS = {
    Block.SLOTS: "no slot is free",
    Block.WINDOW: "the model is in use with a smaller window",
    Block.MEMORY: "running models leave too little memory",
    Block.COMPUTE: "running models leave too few cores",
    Block.BANDWIDTH: "running requests leave too little bandwidth",
}
_REJECTIONS: dict[int, str] = {
    Rejection.TOOLS: "does not support tools",
    Rejection.VISION: "does not support images (vision)",
    Rejection.THINKING: "does not support thinking",
    Rejection.INSERT: "does not support filling in a gap (insert)",
    Rejection.FAILED_TO_LOAD: "the node ran out of memory loading a model of this size",
    Rejection.MEMORY_IN_USE: "other work on the node leaves too little memory to load it",
    Rejection.FAILED_HERE: FAILED_HERE,
    Rejection.AVOIDED: "routing.avoid names it for this kind of prompt",
    Rejection.NOT_PREFERRED: "routing.prefer names another tag for this kind of prompt",
    Rejection.TINY: "is under 1B, and a larger model is loaded and idle",
    Rejection.UNLOADED: "fits only as it is loaded now, and an earlier request will unload it",
    Rejection.DEADLINE: "would miss the deadline",
}


def breaker_open(node: Node, tag: Tag) -> str:
    return f"{BREAKER_OPEN}: the node {node.breaker.reason_for(tag.key)}"


def scored_candidates(estimate: CostEstimate) -> list[ScoredCandidate]:
    """The allowed candidates in the policy's order of preference, and then the rejected ones."""
    rejection = estimate.rejection()
    return _scored(estimate, _ranked(estimate, rejection).tolist(), rejection)


def scored(estimate: CostEstimate, row: int) -> ScoredCandidate:
    return _scored(estimate, [row], estimate.rejection())[0]


def placement(estimate: CostEstimate, row: int, displaces: tuple[str, ...] = ()) -> Placement:
    ticket, candidates, demands = estimate.ticket, estimate.candidates, estimate.assessment.demands
    node, tag = candidates.pairs[row]
    rejection = estimate.rejection()
    scores = _scored(estimate, _with_rivals(estimate, row, rejection), rejection)
    ruled_out = {code: n for code, n in enumerate(np.bincount(rejection).tolist()) if n and code in RULED_OUT}
    return Placement(
        ticket_id=ticket.id,
        at=estimate.occupancy.now,
        node=node.name,
        tag=tag.key,
        window=scores[0].window,
        pin_window=estimate.pins_window(row),
        cold=estimate.load.item(row),
        other_streams=int(estimate.occupancy.streams.item(row)),
        transfer_bytes=demands.transfer_bytes.item(estimate.i, candidates.tag.item(row)),
        accuracy_floor=round(estimate.floor, 6),
        candidates=tuple(scores),
        prompt_tokens=demands.prompt_tokens.item(estimate.i, candidates.tag.item(row)),
        decode_tokens_s=candidates.decode_tokens_s.item(row),
        priority=ticket.priority,
        owner=ticket.owner,
        user=ticket.user,
        prefixes=ticket.prefixes,
        preemptible=ticket.preemptible,
        below_theta=estimate.floor < estimate.assessment.floor.item(estimate.i),
        displaces=displaces,
        best=_best(estimate),
        ruled_out={RULED_OUT[code]: n for code, n in ruled_out.items()},
        out_of_reach="" if ruled_out.keys().isdisjoint(_OUT_OF_REACH) else _out_of_reach(estimate, row, rejection),
    )


def _out_of_reach(estimate: CostEstimate, chosen: int, rejection: NDArray[np.int8]) -> str:
    """The best tag that would have ruled the chosen one out, if it had a working node."""
    ticket, candidates, accuracy = estimate.ticket, estimate.candidates, estimate.assessment.accuracy[estimate.i]

    def standing(row: int, tolerance: float = 0.0) -> tuple[bool, bool, bool, float]:
        key = candidates.pairs[row][1].key
        by_settings = key not in ticket.avoided_tags, key in ticket.preferred_tags
        return key == ticket.tag, *by_settings, (1 - tolerance) * accuracy.item(row)

    reachable = np.isin(candidates.tag, candidates.tag[estimate.assessment.able[estimate.i]])
    rows: list[int] = np.flatnonzero(np.isin(rejection, _OUT_OF_REACH) & ~reachable).tolist()
    better = [row for row in rows if standing(row, ticket.theta) > standing(chosen)]
    return candidates.pairs[max(better, key=standing)][1].name if better else ""


def _best(estimate: CostEstimate) -> Best:
    assessment, accuracy = estimate.assessment, estimate.assessment.best.item(estimate.i)
    is_best = assessment.able[estimate.i] & (assessment.accuracy[estimate.i] == accuracy)
    finish_s = np.where(is_best, estimate.wait_s + estimate.time_s, np.inf)
    row = int(finish_s.argmin())
    return Best(estimate.candidates.pairs[row][1].name, round(accuracy, 6), round(finish_s.item(row), 6))


def _ranked(estimate: CostEstimate, rejection: NDArray[np.int8]) -> NDArray[np.intp]:
    [asked] = (rejection != Rejection.NOT_ASKED.value).nonzero()
    ranked: NDArray[np.intp] = asked.take(np.lexsort((estimate.rank.take(asked), rejection.take(asked) > 0)))
    return ranked


def _with_rivals(estimate: CostEstimate, chosen: int, rejection: NDArray[np.int8]) -> list[int]:
    """The runner-up is always kept. After it, each tag's best comes before any tag's second best."""
    rows: list[int] = (ranked := _ranked(estimate, rejection)).tolist()
    if len(rows) <= CANDIDATES_KEPT:
        rows.remove(chosen)
        return [chosen, *rows]
    tags = estimate.candidates.tag.take(ranked).tolist()
    at = rows.index(chosen)
    rows, tags = [rows.pop(at), *rows], [tags.pop(at), *tags]
    bests = map(tags.index, islice(dict.fromkeys(tags), CANDIDATES_KEPT))
    places = dict.fromkeys([0, 1, *bests, *range(CANDIDATES_KEPT)])
    return [rows[place] for place in sorted(islice(places, CANDIDATES_KEPT))]


def _scored(estimate: CostEstimate, rows: Sequence[int], rejection: NDArray[np.int8]) -> list[ScoredCandidate]:
    candidates, demands, i = estimate.candidates, estimate.assessment.demands, estimate.i
    picked = np.array(rows, dtype=np.intp)
    tags = candidates.tag.take(picked)
    parts = (estimate.wait_s, estimate.load_s, estimate.prefill_s, estimate.decode_s, estimate.network_s)
    table = np.zeros((9, len(rows)))
    for place, part in enumerate((*parts, estimate.others_s, estimate.energy_s, estimate.time_s)):
        if part is not None:
            table[place] = part.take(picked)
    table[8] = demands.accuracy[i].take(tags)
    # What depends only on the tag is worked out once, since rivals are often one tag on several nodes.
    of_tags = {tag: _of_tag(estimate, row, tag) for tag, row in dict(zip(tags.tolist(), rows, strict=True)).items()}
    too_low = _below_floor_words(estimate)
    scores = []
    for row, tag_index, exact, rounded in zip(
        rows, tags.tolist(), table.T.tolist(), table.round(6).T.tolist(), strict=True
    ):
        wait_s, load_s, prefill_s, decode_s, network_s, others_s, energy_s, time_s, accuracy = rounded
        total_s = round(wait_s + load_s + prefill_s + decode_s + network_s + others_s + energy_s, 6)
        tokens, compute_factor, basis, accuracy_range = of_tags[tag_index]
        cores = mean_cores(candidates.compute_cores.item(row), exact[1], exact[2] + exact[3])
        (node, tag), reason = candidates.pairs[row], rejection.item(row)
        memory_bytes, window = estimate.footprint(row)
        if reason == _BELOW_FLOOR:
            rejected: str | None = _ASSUMED_TOO_LOW if basis == "assumed" else f"accuracy {exact[8]:.3f} {too_low}"
        else:
            rejected = _in_words(estimate, row, reason, memory_bytes) if reason else None
        scores.append(
            ScoredCandidate(
                node=node.name,
                model=tag.name,
                predictions=Prediction(time_s, accuracy, round(cores * compute_factor, 2), round(memory_bytes), tokens),
                cost=Cost(wait_s, load_s, prefill_s, decode_s, network_s, total_s, others_s, energy_s),
                window=int(window),
                rejected=rejected,
                blocked=_BLOCKS[estimate.blocks(row)[0]] if estimate.blocked.item(row) else None,
                basis=basis,
                accuracy_range=accuracy_range,
            )
        )
    return scores


def _of_tag(estimate: CostEstimate, row: int, tag: int) -> tuple[int, float, Basis | None, tuple[float, float] | None]:
    """The answer's tokens, the factor on compute, and the basis and the range of the accuracy."""
    demands, predictions = estimate.assessment.demands, estimate.ticket.predictions
    tokens, factor = round(demands.answer_tokens.item(estimate.i, tag)), demands.compute_factor.item(estimate.i, tag)
    if not predictions.basis or (key := estimate.candidates.pairs[row][1].key) not in predictions.tags:
        return tokens, factor, None, None
    i = predictions.tags.index(key)
    return tokens, factor, predictions.basis[i], predictions.accuracy_range(i)


def _below_floor_words(estimate: CostEstimate) -> str:
    predictions, best = estimate.ticket.predictions, estimate.assessment.best.item(estimate.i)
    if (best, "assumed") in zip(predictions.accuracy, predictions.basis, strict=False):
        return "is below the floor, which is assumed"
    return f"is below the floor of {estimate.floor:.3f}"


def _in_words(estimate: CostEstimate, row: int, reason: int, memory_bytes: float) -> str:
    (node, tag), assessment = estimate.candidates.pairs[row], estimate.assessment
    match reason:
        case Rejection.DRAINED | Rejection.NODE_DOWN:
            return node.why_unusable
        case Rejection.MEMORY:
            return f"needs {memory_bytes / 1e9:.1f} GB of memory, and the node has {node.settings.memory_gb:g}"
        case Rejection.CONTEXT:
            wanted, largest = assessment.windows.needed.item(estimate.i, row), assessment.windows.largest.item(row)
            return f"needs a context window of {wanted:.0f} tokens, and the largest is {largest:.0f}"
        case Rejection.BENCHED:
            return breaker_open(node, tag)
        case Rejection.ROUND_TRIP:
            return f"{estimate.ticket.tag} made the tool call that this answers, or the other choices"
    return _REJECTIONS[reason]
