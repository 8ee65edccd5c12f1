"""Errors in OpenAI's shape."""

import msgspec

from lmedge_proxy.api.discretion import public_message
from lmedge_proxy.errors import RequestError

_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


def error_body(error: RequestError, for_admin: bool = False) -> bytes:
    kind = "server_error" if error.status >= 500 else _TYPES.get(error.status, "invalid_request_error")
    more = {} if error.expected_wait_s is None else {"expected_wait_s": error.expected_wait_s}
    message = error.message if for_admin else public_message(error.status, error.code, error.message)
    return msgspec.json.encode(
        {"error": {"message": message, "type": kind, "param": error.param, "code": error.code, **more}}
    )


def error_headers(error: RequestError) -> dict[str, str]:
    if error.status == 401:
        return {"www-authenticate": "Bearer"}
    headers = {"retry-after": str(error.retry_after_s)} if error.retry_after_s else {}
    # The SDK would otherwise sleep through the deadline before it reported the refusal.
    return headers | ({"x-should-retry": "false"} if error.code == "deadline_unreachable" else {})
