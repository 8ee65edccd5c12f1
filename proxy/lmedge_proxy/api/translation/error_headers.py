"""The headers of an error, which the SDKs of every dialect read alike."""

from lmedge_proxy.errors import RequestError


def error_headers(error: RequestError) -> dict[str, str]:
    if error.status == 401:
        return {"www-authenticate": "Bearer"}
    headers = {"retry-after": str(error.retry_after_s)} if error.retry_after_s else {}
    # The SDK would otherwise sleep through the deadline before it reported the refusal.
    return headers | ({"x-should-retry": "false"} if error.code == "deadline_unreachable" else {})
