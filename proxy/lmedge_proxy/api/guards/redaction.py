"""Takes the operator's addresses and paths out of what clients are told. The log and an admin's traces keep them."""

import re
from typing import Any

from msgspec.structs import replace

from lmedge_proxy.dispatch.dry_run import Explanation
from lmedge_proxy.errors import RequestError
from lmedge_router.costing.scoring import BREAKER_OPEN

# These messages are replaced whole, since they name a file in a library's own words.
_WITHHELD = {
    "registry_unavailable": "The registry cannot be used. `lmedge status` and the log have the cause.",
}
_QUOTING_A_NODE = ("refused_by_node", "model_not_found")
_PLACE = re.compile(
    r"""\b[a-z]+://[^\s"']+                              # a URL
    | \b[A-Z]:\\[^\s"']+                                 # a Windows path
    | (?<![\w./\]-])/(?!(?:v1|api|lmedge)/)[\w.-]+/[^\s"':]*  # a path that is not a route
    """,
    re.VERBOSE,
)


def public_message(status: int, code: str, message: str) -> str:
    return _WITHHELD.get(code) or (_without_places(message) if status >= 500 or code in _QUOTING_A_NODE else message)


def public_error(error: RequestError) -> RequestError:
    message = public_message(error.status, error.code, error.message)
    shown = RequestError(error.status, error.code, message, param=error.param, retry_after_s=error.retry_after_s)
    shown.expected_wait_s = error.expected_wait_s
    return shown


def public_explanation(explanation: Explanation) -> Explanation:
    explanation.refusal = explanation.refusal and _without_places(explanation.refusal)
    explanation.candidates = [replace(c, rejected=_public_rejection(c.rejected)) for c in explanation.candidates]
    return explanation


def public_trace(trace: dict[str, Any]) -> dict[str, Any]:
    for failure in filter(None, [trace.get("error"), *trace.get("retried", ())]):
        failure["message"] = public_message(failure["status"], failure["code"], failure["message"])
    for candidate in (trace.get("placement") or {}).get("candidates", ()):
        candidate["rejected"] = _public_rejection(candidate.get("rejected"))
    return trace


def _public_rejection(reason: str | None) -> str | None:
    # The error that opened a circuit breaker may have been the node's reply to another client.
    is_open = reason and reason.startswith(BREAKER_OPEN)
    return f"{BREAKER_OPEN} after a failure" if is_open else reason and _without_places(reason)


def _without_places(text: str) -> str:
    return _PLACE.sub("[withheld]", text)
