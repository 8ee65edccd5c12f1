"""Says why no node can take a request, and what would change that."""

import math
from collections.abc import Sequence

import numpy as np

from lmedge_config.model_names import ModelNames, Selection, bare_name
from lmedge_config.values import nearest
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.errors import RequestError, shown
from lmedge_router.costing.assessment import Rejection
from lmedge_router.costing.estimate import CostEstimate
from lmedge_router.costing.scoring import scored
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Placement

_RETRY_S = 3
# The OpenAI SDK gives up at a Retry-After above 120.
_LONGEST_RETRY_S = 30
_NODES_NAMED = 5
_TELL_CAPABILITIES = ("ollama", "llama-server")
_ABILITIES = {
    Rejection.TOOLS: ("tools", "tools"),
    Rejection.VISION: ("images (vision)", "messages"),
    Rejection.INSERT: ("filling in a gap (insert)", "suffix"),
}


def drained_holder(name: str, cluster: Cluster) -> str | None:
    """A drained node that had what the name stands for. One that has been off since start-up lists nothing."""
    for node in cluster.nodes.values():
        if tags := node.drained_with - node.tags.keys():
            selection = ModelNames(cluster.settings, tags, dict.fromkeys(tags, 0.0)).resolve(name)
            if selection and selection.tags:
                return node.name
    return None


def no_such_model(name: str, selection: Selection | None, cluster: Cluster) -> RequestError:
    nodes = list(cluster.nodes.values())
    down = " ".join([f"Node {node.name} {node.fault}." for node in nodes if node.fault][:_NODES_NAMED])
    if drained := drained_holder(name, cluster):
        message = f"No node can run {shown(name)}. It is on {drained}, which is drained for maintenance."
        return RequestError(503, "no_node", message, retry_after_s=_RETRY_S)
    if not any(node.healthy for node in nodes):
        return RequestError(503, "no_node", f"No node is in reach. {down}", retry_after_s=_RETRY_S)
    has_other_servers = any(node.listing.is_of_other_server for node in nodes)
    if selection is not None:
        message = (
            f"No installed model can serve {shown(name)}. Add a chat model to a node, as with "
            f"`ollama pull llama3.2`, or see routing.exclude{' and nodes.models' * has_other_servers}. {down}"
        )
        return RequestError(503, "no_model", message.strip(), param="model")
    # Another kind of server may have the model at a quantization that is different, or not known.
    has_variant = has_other_servers and cluster.names.resolve(f"auto/{name}")
    close = (
        f"auto/{bare_name(name)}"
        if has_variant
        else nearest(name, [*cluster.names.virtual(), *cluster.available_tags()])
    )
    hint = f"Did you mean {close!r}?" if close else "GET /v1/models lists the models, and `auto` chooses among them."
    message = f"The model {shown(name)} was not found on any node. {hint} {down}"
    return RequestError(404, "model_not_found", message.strip(), param="model")


def refusal(request: ChatRequest, estimate: CostEstimate) -> RequestError:
    """The error for an estimate that allows no candidate. The one that passed most filters gives the reason."""
    name, reasons = shown(request.model), estimate.rejection()
    reason = Rejection(int(reasons.max(initial=Rejection.NOT_ASKED)))
    if reason is Rejection.NOT_ASKED:
        where = f" on node {request.preferences.node}" if request.preferences.node else ""
        return RequestError(400, "not_a_chat_model", f"{name} does not support chat{where}.", param="model")
    rows = np.flatnonzero(reasons == reason)
    if reason in _ABILITIES:
        ability, param = _ABILITIES[reason]
        message = f"{name} does not support {ability}: no installed tag of that name can take this request."
        if any(estimate.candidates.pairs[row][0].kind not in _TELL_CAPABILITIES for row in rows):
            message += " If its server does not tell what it can do, say so in nodes.models.capabilities."
        return RequestError(400, "unsupported_by_model", message, param=param)
    if reason is Rejection.CONTEXT:
        return _too_long(request, estimate, int(rows[estimate.assessment.windows.largest[rows].argmax()]))
    if reason is Rejection.DEADLINE:
        return too_late(estimate)
    down = np.flatnonzero(np.isin(reasons, (Rejection.DRAINED, Rejection.NODE_DOWN)))
    example = scored(estimate, int(down[0] if down.size else rows[0]))
    message = f"No node can run {name}. {example.model} on {example.node}: {example.rejected}."
    if down.size:
        return RequestError(503, "no_node", message, retry_after_s=_RETRY_S)
    return RequestError(400, "model_too_large", message, param="model")


def too_late(estimate: CostEstimate) -> RequestError:
    rows = np.flatnonzero(estimate.rejection() == Rejection.DEADLINE)
    row = rows[(estimate.wait_s + estimate.time_s)[rows].argmin()]
    wait_s, time_s = estimate.wait_s.item(row), estimate.time_s.item(row)
    message = (
        f"The deadline cannot be met: the expected wait is {wait_s:.1f} s, "
        f"and the soonest answer is expected in {wait_s + time_s:.{1 if wait_s + time_s >= 0.1 else 3}f} s."
    )
    retry_after_s = math.ceil(wait_s) or None
    error = RequestError(503, "deadline_unreachable", message, param="lmedge.deadline_s", retry_after_s=retry_after_s)
    error.expected_wait_s = round(wait_s, 3)
    return error


def buffer_full(most: int, running: Sequence[Placement], now: float) -> RequestError:
    soonest_s = min((p.at + p.chosen.predictions.time_s - now for p in running), default=0)
    message = f"The cluster is busy: {most} requests are waiting already (limits.waiting)."
    return RequestError(429, "buffer_full", message, retry_after_s=min(max(math.ceil(soonest_s), 1), _LONGEST_RETRY_S))


def missed_deadline(waited_s: float) -> RequestError:
    message = f"No slot came free in time for the deadline, after {waited_s:.1f} s."
    return RequestError(503, "deadline_unreachable", message, param="lmedge.deadline_s")


def stood_still(still_s: float) -> RequestError:
    message = f"The queue is not moving: no answer has begun or ended in {still_s:.1f} s (routing.background_stall_s)."
    return RequestError(503, "wait_exceeded", message, retry_after_s=_LONGEST_RETRY_S)


def waited_too_long(waited_s: float) -> RequestError:
    message = f"The cluster is busy: no slot came free in {waited_s:.1f} s (routing.max_wait_s)."
    return RequestError(503, "wait_exceeded", message, retry_after_s=min(math.ceil(waited_s / 10), _LONGEST_RETRY_S))


def _too_long(request: ChatRequest, estimate: CostEstimate, row: int) -> RequestError:
    assessment = estimate.assessment
    largest = int(assessment.windows.largest[row])
    node, tag = assessment.candidates.pairs[row]
    if not node.traits_of(tag).sets_window:
        limit = f"the fixed window on node {node.name}"
    elif largest >= tag.context_limit:
        limit = "the model's own limit"
    elif largest >= assessment.cluster.routing.max_context:
        limit = "set by routing.max_context"
    else:
        limit = "set by the node's memory_gb"
    prompt_tokens = round(assessment.demands.prompt_tokens.item(estimate.i, estimate.candidates.tag.item(row)))
    message = (
        f"The maximum context length for {shown(request.model)} is {largest} tokens ({limit}), "
        f"but the messages come to about {prompt_tokens} tokens."
    )
    return RequestError(400, "context_length_exceeded", message, param="messages")
