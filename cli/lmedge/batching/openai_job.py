"""A batch in OpenAI's format: a request on each line, and a result on each line in the order that they end."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from lmedge.batching.job import CHAT, Job, Line, Problem, Reply, as_background
from lmedge_config.model_names import tag_key
from lmedge_config.schema import ResponseSettings
from lmedge_config.tables import BadRow, Record, read_records
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.api.openai.completions import read_completion
from lmedge_proxy.api.openai.embeddings import read_embeddings
from lmedge_proxy.api.responses.recent import OwnResponses, RecentResponses
from lmedge_proxy.api.responses.request import read_response
from lmedge_proxy.errors import RequestError, shown

FIELDS = ("custom_id", "method", "url", "body")
_RESPONSES = "/v1/responses"
# These are the server's own readers, so a line that passes here is one that the server can read.
_READERS: Mapping[str, Callable[[bytes, Mapping[str, str]], object]] = {
    CHAT: read_chat,
    _RESPONSES: partial(read_response, own=OwnResponses(RecentResponses(), "", ResponseSettings())),
    "/v1/completions": read_completion,
    "/v1/embeddings": read_embeddings,
}
# Only the server can judge these: its limits may be higher, and it alone has the responses that a line refers to.
_SERVERS_OWN = ("limit_exceeded", "previous_response_not_found", "item_not_found")


class _Mistake(Exception):
    pass


def is_request(record: Record) -> bool:
    return record.delimiter is None and "prompt" not in record.fields and len(record.fields.keys() & FIELDS) >= 2


class OpenAiJob(Job):
    def __init__(self, path: Path, encoding: str | None, model: str | None) -> None:
        """`model` replaces that of each line."""
        super().__init__()
        self._path, self._encoding, self._model = path, encoding, model
        self.has_one_model = model is not None

    @property
    def options(self) -> object:
        return "openai", self._encoding, self._model

    def lines(self) -> Iterator[Line | BadRow]:
        for record in read_records(self._path, FIELDS, encoding=self._encoding):
            try:
                yield record if isinstance(record, BadRow) else self._line(record.line, record.fields)
            except _Mistake as mistake:
                yield BadRow(record.line, str(mistake))

    def record(self, own: bytes, reply: Reply) -> tuple[bytes, Problem | None]:
        response = {"status_code": reply.status, "request_id": reply.request_id, "body": msgspec.Raw(reply.body)}
        written = {
            "id": f"batch_req_{secrets.token_hex(12)}",
            "custom_id": msgspec.Raw(own),
            "response": response if reply.status else None,
            "error": reply.problem,
        }
        return msgspec.json.encode(written) + b"\n", reply.problem

    def _line(self, number: int, fields: Mapping[str, Any]) -> Line:
        custom_id, body, route = fields.get("custom_id"), fields.get("body"), _route(fields)
        if type(custom_id) not in (str, int) or custom_id == "":
            raise _Mistake("custom_id must be some text" if "custom_id" in fields else "custom_id is missing")
        if not isinstance(body, dict):
            raise _Mistake("body must be a JSON object" if "body" in fields else "body is missing")
        # A batch's responses would push those of the users' conversations out of the server's memory.
        body = (
            ({"store": False} if route == _RESPONSES else {}) | body | ({"model": self._model} if self._model else {})
        )
        sent = as_background(body)
        try:
            _READERS[route](sent, {})
        except RequestError as error:
            if error.code not in _SERVERS_OWN:
                raise _Mistake(f"body: {error.message.removesuffix('.')}") from None
        return Line(
            number, str(custom_id), route, tag_key(str(body.get("model"))), sent, msgspec.json.encode(custom_id)
        )


def _route(fields: Mapping[str, Any]) -> str:
    if str(method := fields.get("method", "POST")).strip().upper() != "POST":
        raise _Mistake(f"method must be POST, not {shown(str(method))}")
    if "url" not in fields:
        raise _Mistake("url is missing")
    if (route := "/v1/" + str(fields["url"]).strip(" /").removeprefix("v1/")) not in _READERS:
        raise _Mistake(f"url must be one of {', '.join(_READERS)}, not {shown(str(fields['url']))}")
    return route
