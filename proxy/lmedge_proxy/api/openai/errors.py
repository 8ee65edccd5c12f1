"""Errors in OpenAI's shape."""

from typing import Any

from lmedge_proxy.errors import RequestError

_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


def error_object(error: RequestError) -> dict[str, Any]:
    kind = "server_error" if error.status >= 500 else _TYPES.get(error.status, "invalid_request_error")
    more = {} if error.expected_wait_s is None else {"expected_wait_s": error.expected_wait_s}
    return {"message": error.message, "type": kind, "param": error.param, "code": error.code, **more}


def error_body(error: RequestError) -> dict[str, Any]:
    return {"error": error_object(error)}
