"""Errors in OpenAI's shape, with this dialect's names for the fields."""

from typing import Any

from lmedge_proxy.api.openai import errors as openai_errors
from lmedge_proxy.errors import RequestError

# Dispatch names the fields of a chat completion.
_PARAMS = {"messages": "input"}


def error_object(error: RequestError) -> dict[str, Any]:
    return openai_errors.error_object(error) | {"param": _PARAMS.get(error.param or "", error.param)}


def error_body(error: RequestError) -> dict[str, Any]:
    return {"error": error_object(error)}


def response_error(error: RequestError) -> dict[str, str]:
    """The `error` of a failed response, whose codes are a closed list."""
    code = "server_error" if error.status >= 500 else "rate_limit_exceeded" if error.status == 429 else "invalid_prompt"
    return {"code": code, "message": error.message}
