"""Errors in Anthropic's shape."""

from typing import Any

from lmedge_proxy.errors import RequestError

_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
    504: "timeout_error",
}


def error_body(error: RequestError, request_id: str) -> dict[str, Any]:
    kind = _TYPES.get(error.status, "api_error" if error.status >= 500 else "invalid_request_error")
    # Anthropic has no code for this, so its clients look for these words before they shorten a conversation.
    opening = "prompt is too long: " if error.code == "context_length_exceeded" else ""
    more = {} if error.expected_wait_s is None else {"expected_wait_s": error.expected_wait_s}
    details = {"type": kind, "message": opening + error.message, "code": error.code, **more}
    return {"type": "error", "error": details, "request_id": request_id}
