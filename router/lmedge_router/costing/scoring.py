"""Puts a quote into words and plain numbers, and makes the placement that keeps them."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from lmedge_predictors.catalogue.rating import Basis
from lmedge_predictors.online.footprint import mean_cores
from lmedge_router.costing.assessment import Rejection
from lmedge_router.costing.estimate import Block, Quote
from lmedge_router.state.breaker import WHOLE_NODE
from lmedge_router.ticket import Best, Cost, Placement, Prediction, Verdict

RULED_OUT = {reason.value: reason.name.lower() for reason in Rejection if reason > Rejection.NOT_ASKED}
_RIVALS_KEPT = 7
_OUT_OF_REACH = (Rejection.NODE_DOWN, Rejection.FAILED_HERE, Rejection.BENCHED)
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
    Rejection.FAILED_HERE: "the node has failed this request",
    Rejection.AVOIDED: "routing.avoid names it for this kind of prompt",
    Rejection.NOT_PREFERRED: "routing.prefer names another tag for this kind of prompt",
    Rejection.TINY: "is under 1B, and a larger model is loaded and idle",
    Rejection.UNLOADED: "fits only as it is loaded now, and an earlier request will unload it",
    Rejection.DEADLINE: "would miss the deadline",
}


def all_verdicts(quote: Quote) -> list[Verdict]:
    """In the policy's order of preference, then the rejected."""
    rejection = quote.rejection()
    return _verdicts(quote, _ranked(quote, rejection).tolist(), rejection)


def verdict(quote: Quote, row: int) -> Verdict:
    return _verdicts(quote, [row], quote.rejection())[0]


def placement(quote: Quote, row: int, displaces: tuple[str, ...] = (), passed: int = 0) -> Placement:
    ticket, candidates, demands = quote.ticket, quote.candidates, quote.assessment.demands
    node, tag = candidates.pairs[row]
    rejection = quote.rejection()
    verdicts = _verdicts(quote, _with_rivals(quote, row, rejection), rejection)
    ruled_out = {code: n for code, n in enumerate(np.bincount(rejection).tolist()) if n and code in RULED_OUT}
    return Placement(
        ticket_id=ticket.id,
        at=quote.occupancy.now,
        node=node.name,
        tag=tag.key,
        window=verdicts[0].window,
        pin_window=quote.pins_window(row),
        cold=quote.load.item(row),
        other_streams=int(quote.occupancy.streams.item(row)),
        transfer_bytes=demands.transfer_bytes.item(quote.i, candidates.tag.item(row)),
        accuracy_floor=round(quote.floor, 6),
        candidates=tuple(verdicts),
        prompt_tokens=demands.prompt_tokens.item(quote.i, candidates.tag.item(row)),
        decode_tokens_s=candidates.decode_tokens_s.item(row),
        priority=ticket.priority,
        owner=ticket.owner,
        user=ticket.user,
        prefixes=ticket.prefixes,
        preemptible=ticket.preemptible,
        passed=passed,
        below_theta=quote.floor < quote.assessment.floor.item(quote.i),
        displaces=displaces,
        best=_best(quote),
        ruled_out={RULED_OUT[code]: n for code, n in ruled_out.items()},
        out_of_reach="" if ruled_out.keys().isdisjoint(_OUT_OF_REACH) else _out_of_reach(quote, row, rejection),
    )


def _out_of_reach(quote: Quote, chosen: int, rejection: NDArray[np.int8]) -> str:
    """The best tag that would have ruled the chosen one out, if it had a working node."""
    ticket, candidates, accuracy = quote.ticket, quote.candidates, quote.assessment.accuracy[quote.i]

    def standing(row: int, tolerance: float = 0.0) -> tuple[bool, bool, bool, float]:
        key = candidates.pairs[row][1].key
        by_settings = key not in ticket.avoided_tags, key in ticket.preferred_tags
        return key == ticket.tag, *by_settings, (1 - tolerance) * accuracy.item(row)

    reachable = np.isin(candidates.tag, candidates.tag[quote.assessment.able[quote.i]])
    rows: list[int] = np.flatnonzero(np.isin(rejection, _OUT_OF_REACH) & ~reachable).tolist()
    better = [row for row in rows if standing(row, ticket.theta) > standing(chosen)]
    return candidates.pairs[max(better, key=standing)][1].name if better else ""


def _best(quote: Quote) -> Best:
    assessment, accuracy = quote.assessment, quote.assessment.best.item(quote.i)
    is_best = assessment.able[quote.i] & (assessment.accuracy[quote.i] == accuracy)
    finish_s = np.where(is_best, quote.wait_s + quote.time_s, np.inf)
    row = int(finish_s.argmin())
    return Best(quote.candidates.pairs[row][1].name, round(accuracy, 6), round(finish_s.item(row), 6))


def _ranked(quote: Quote, rejection: NDArray[np.int8]) -> NDArray[np.intp]:
    [asked] = (rejection != Rejection.NOT_ASKED.value).nonzero()
    ranked: NDArray[np.intp] = asked.take(np.lexsort((quote.rank.take(asked), rejection.take(asked) > 0)))
    return ranked


def _with_rivals(quote: Quote, chosen: int, rejection: NDArray[np.int8]) -> list[int]:
    """The runner-up is always kept. After it, each tag's best comes before any tag's second best."""
    rows: list[int] = (ranked := _ranked(quote, rejection)).tolist()
    tags = quote.candidates.tag.take(ranked).tolist()
    at = rows.index(chosen)
    rows, tags = [rows.pop(at), *rows], [tags.pop(at), *tags]
    if len(rows) <= _RIVALS_KEPT + 1:
        return rows
    bests = map(tags.index, islice(dict.fromkeys(tags), _RIVALS_KEPT + 1))
    places = dict.fromkeys([0, 1, *bests, *range(_RIVALS_KEPT + 1)])
    return [rows[place] for place in sorted(islice(places, _RIVALS_KEPT + 1))]


def _verdicts(quote: Quote, rows: Sequence[int], rejection: NDArray[np.int8]) -> list[Verdict]:
    candidates, demands, i = quote.candidates, quote.assessment.demands, quote.i
    picked = np.array(rows, dtype=np.intp)
    tags = candidates.tag.take(picked)
    parts = (quote.wait_s, quote.load_s, quote.prefill_s, quote.decode_s, quote.network_s)
    table = np.zeros((9, len(rows)))
    for place, part in enumerate((*parts, quote.others_s, quote.energy_s, quote.time_s)):
        if part is not None:
            table[place] = part.take(picked)
    table[8] = demands.accuracy[i].take(tags)
    verdicts = []
    for row, tag_index, exact, rounded in zip(
        rows, tags.tolist(), table.T.tolist(), table.round(6).T.tolist(), strict=True
    ):
        wait_s, load_s, prefill_s, decode_s, network_s, others_s, energy_s, time_s, accuracy = rounded
        total_s = round(wait_s + load_s + prefill_s + decode_s + network_s + others_s + energy_s, 6)
        cores = mean_cores(candidates.compute_cores.item(row), exact[1], exact[2] + exact[3])
        cores = round(cores * demands.compute_factor.item(i, tag_index), 2)
        (node, tag), reason, tokens = (
            candidates.pairs[row],
            rejection.item(row),
            demands.answer_tokens.item(i, tag_index),
        )
        memory_bytes, window = quote.footprint(row)
        basis, accuracy_range = _how_known(quote, row)
        verdicts.append(
            Verdict(
                node=node.name,
                model=tag.name,
                predictions=Prediction(time_s, accuracy, cores, round(memory_bytes), round(tokens)),
                cost=Cost(wait_s, load_s, prefill_s, decode_s, network_s, total_s, others_s, energy_s),
                window=int(window),
                rejected=_in_words(quote, row, reason, memory_bytes) if reason else None,
                blocked=_BLOCKS[quote.blocks(row)[0]] if quote.blocked.item(row) else None,
                basis=basis,
                accuracy_range=accuracy_range,
            )
        )
    return verdicts


def _how_known(quote: Quote, row: int) -> tuple[Basis | None, tuple[float, float] | None]:
    predictions, key = quote.ticket.predictions, quote.candidates.pairs[row][1].key
    if not predictions.basis or key not in predictions.tags:
        return None, None
    i = predictions.tags.index(key)
    return predictions.basis[i], predictions.accuracy_range(i)


def _floor_is_assumed(quote: Quote) -> bool:
    predictions, best = quote.ticket.predictions, quote.assessment.best.item(quote.i)
    return (best, "assumed") in zip(predictions.accuracy, predictions.basis, strict=False)


def _in_words(quote: Quote, row: int, reason: int, memory_bytes: float) -> str:
    (node, tag), assessment = quote.candidates.pairs[row], quote.assessment
    match reason:
        case Rejection.ACCURACY if _how_known(quote, row)[0] == "assumed":
            return "its assumed accuracy is below the floor"
        case Rejection.ACCURACY if _floor_is_assumed(quote):
            return f"accuracy {assessment.accuracy.item(quote.i, row):.3f} is below the floor, which is assumed"
        case Rejection.ACCURACY:
            return f"accuracy {assessment.accuracy.item(quote.i, row):.3f} is below the floor of {quote.floor:.3f}"
        case Rejection.NODE_DOWN:
            return f"the node is down: it {node.fault}"
        case Rejection.MEMORY:
            return f"needs {memory_bytes / 1e9:.1f} GB of memory, and the node has {node.settings.memory_gb:g}"
        case Rejection.CONTEXT:
            wanted, largest = assessment.windows.needed.item(quote.i, row), assessment.windows.largest.item(row)
            return f"needs a context window of {wanted:.0f} tokens, and the largest is {largest:.0f}"
        case Rejection.BENCHED:
            return f"benched: the node {node.bench.reason(WHOLE_NODE) or node.bench.reason(tag.key)}"
        case Rejection.ROUND_TRIP:
            return f"{quote.ticket.tag} made the tool call that this answers, or the other choices"
    return _REJECTIONS[reason]
