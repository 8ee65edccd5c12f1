"""Errors in Ollama's shape."""

import msgspec

from lmedge_proxy.errors import RequestError


def error_body(error: RequestError) -> bytes:
    return msgspec.json.encode({"error": error.message})
