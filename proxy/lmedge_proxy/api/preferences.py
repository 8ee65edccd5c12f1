"""Fills in what a request leaves unsaid, for clients that can only set a model's name or a key.

The request's own preference comes first, then its profile's, then its key's. A key that is set to background stays so.
"""

from typing import TypeVar

from msgspec.structs import replace

from lmedge_config.model_names import ModelNames
from lmedge_predictors.embedding_request import EmbeddingRequest
from lmedge_predictors.request import ChatRequest
from lmedge_proxy.api.guards.access import Caller

NeutralRequest = TypeVar("NeutralRequest", ChatRequest, EmbeddingRequest)

_HELD_DOWN = "The priority stays background, because the key is set to that."


def settled(request: NeutralRequest, caller: Caller, names: ModelNames) -> NeutralRequest:
    """Raises if the request has a preference that its key may not have."""
    own, key = request.preferences, caller.key
    if own.node:
        caller.require_admin("pin a node")
    sources = [each for each in (own, names.profile(request.model), key) if each]
    theta = next((each.theta for each in sources if each.theta is not None), None)
    deadline_s = next((each.deadline_s for each in sources if each.deadline_s), None)
    # Only a request can insist on `interactive`, which keeps a title from being taken for background work.
    priority = own.priority or ("background" if any(each.priority == "background" for each in sources) else None)
    if priority == "interactive" and key and key.priority == "background":
        priority, request = "background", replace(request, notes=(*request.notes, _HELD_DOWN))
    if (theta, priority, deadline_s) == (own.theta, own.priority, own.deadline_s):
        return request
    return replace(request, preferences=replace(own, theta=theta, priority=priority, deadline_s=deadline_s))
