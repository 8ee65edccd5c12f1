"""Makes one trace, and one report, of all that a request's pieces did."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from lmedge_proxy.events import Report
from lmedge_proxy.registry.trace import Batch, Trace


def sum_up(whole: Trace, pieces: Sequence[Trace]) -> None:
    """Sums the pieces' traces into the request's, however it ended. Its node is the one that embedded most."""
    assert whole.batch
    done = [piece for piece in pieces if piece.outcome == "ok"]
    inputs: Counter[str] = Counter()
    for piece in done:
        inputs[piece.node or ""] += piece.batch.inputs if piece.batch else 0
    whole.batch = Batch(whole.batch.inputs, pieces=len(pieces), by_node=dict(inputs.most_common()))
    whole.retried = [failure for piece in pieces for failure in piece.retried]
    observed, seen = whole.observations, [piece.observations for piece in done]
    observed.wait_s = min((piece.observations.wait_s for piece in pieces), default=0.0)
    if not done:
        return
    main = next(piece for piece in done if piece.node == inputs.most_common(1)[0][0])
    whole.model, whole.node, whole.tag, whole.placement = main.model, main.node, main.tag, main.placement
    observed.wait_s = done[0].observations.wait_s
    observed.window = max(each.window or 0 for each in seen)
    observed.prompt_tokens, observed.response_tokens = sum(each.prompt_tokens or 0 for each in seen), 0
    observed.load_s = max(each.load_s or 0 for each in seen)
    observed.node_total_s = round(sum(each.node_total_s or 0 for each in seen), 6)


def report(whole: Trace, pieces: Sequence[Trace]) -> Report:
    busy_s: dict[str | None, float] = defaultdict(float)
    for piece in pieces:
        busy_s[piece.node] += piece.predictions.time_s if piece.predictions else 0
    return Report(
        id=whole.id,
        node=whole.node or "",
        model=whole.model or "",
        wait_s=round(whole.observations.wait_s, 3),
        predicted_s=round(max(busy_s.values()), 3),
        actual_s=round(whole.observations.time_s or 0, 3),
        notes=tuple(whole.notes),
    )
