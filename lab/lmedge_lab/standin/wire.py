"""Ollama's habits on the wire: JSON bodies, timestamps and errors."""

from datetime import UTC, datetime
from typing import Any

import msgspec
from aiohttp import web

JSON = "application/json; charset=utf-8"


class RefusalError(Exception):
    def __init__(self, status: int, message: str, *, late: bool = False) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        # An error that takes the place of a stream's first line goes out without the charset.
        self.content_type = "application/json" if late else JSON


def runner_refusal(message: str, kind: str = "invalid_request_error", **facts: int) -> RefusalError:
    """Ollama passes llama-server's whole JSON body on as the text of its own error."""
    body = {"error": {"code": 400, "message": message, "type": kind, **facts}}
    return RefusalError(400, to_json(body), late=True)


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def json_response(body: object, status: int = 200, content_type: str = JSON) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, headers={"Content-Type": content_type})


def unless_empty(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}


def timestamp(moment: datetime | None = None) -> str:
    """Nine fractional digits, which is more than some parsers take."""
    return (moment or datetime.now(UTC)).strftime("%Y-%m-%dT%H:%M:%S.%f001Z")
