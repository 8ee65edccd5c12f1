"""The neutral error, which each dialect writes in its own shape."""


class RequestError(Exception):
    """Why a request gets no complete answer. The message is for the client, and never quotes a prompt."""

    expected_wait_s: float | None = None  # for a deadline that cannot be met

    def __init__(
        self, status: int, code: str, message: str, *, param: str | None = None, retry_after_s: int | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.message = message
        self.param = param
        self.retry_after_s = retry_after_s


def invalid(param: str, problem: str) -> RequestError:
    return RequestError(400, "invalid_value", f"{param} {problem}.", param=param)


def unsupported(param: str, message: str) -> RequestError:
    return RequestError(400, "unsupported_parameter", message, param=param)


def internal() -> RequestError:
    return RequestError(500, "internal_error", "LMEdge failed unexpectedly. Its log has the cause.")


def shown(client_text: str) -> str:
    """A name that a client sent, quoted, and short enough for a message."""
    return repr(client_text if len(client_text) <= 200 else f"{client_text[:200]}...")
