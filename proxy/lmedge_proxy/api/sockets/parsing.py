"""uvicorn's HTTP/1.1, with offers to upgrade declined and with limits on what is held before a request begins."""

import itertools
from collections.abc import Callable
from typing import Any, cast

import httptools
from litestar.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from lmedge_proxy.errors import RequestError

MOST_HEAD_BYTES = 64 * 2**10
_MOST_PIPELINED = 100
_SEPARATOR_BYTES = len(b": \r\n")


class _Enough(Exception):
    """Stops the parser from inside one of its callbacks."""


class BoundedHttp(HttpToolsProtocol):
    # With over 30 attributes, an object's dictionary takes five times the room, and every waiting request has one.
    __slots__ = ("_discarding", "_head_without_offer", "_refuse", "_unparsed_bytes", "in_request", "url")

    def __init__(self, refuse: Callable[[Scope, RequestError], bytes], **uvicorns: Any) -> None:
        """`refuse` writes the whole reply to a request that never reaches the application."""
        super().__init__(**uvicorns)
        self._refuse = refuse
        self.url = b""
        self.in_request = False  # between its first byte and its last
        self._discarding = False
        self._unparsed_bytes = 0  # since the last head, piece of a body, or request was handed over
        self._head_without_offer = b""

    @property
    def is_answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def data_received(self, data: bytes) -> None:
        while data and not self._discarding:
            data = self._parse(data)

    def on_message_begin(self) -> None:
        self.in_request = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._unparsed_bytes = 0
        text_bytes = len(self.url) + sum(map(len, itertools.chain.from_iterable(self.headers)))
        if text_bytes + _SEPARATOR_BYTES * len(self.headers) > MOST_HEAD_BYTES:
            self._refuse_large_head()
            raise _Enough
        if len(self.pipeline) >= _MOST_PIPELINED:
            self._take_no_more()
            raise _Enough
        if self.parser.should_upgrade() and self.parser.get_method() != b"CONNECT":
            self._head_without_offer = self._head_without(b"upgrade")
        else:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            self.in_request, self._unparsed_bytes = False, 0
            super().on_message_complete()

    def _parse(self, data: bytes) -> bytes:
        """Returns what has to be parsed next."""
        # The parser keeps an unfinished header or trailer to itself, so its size is counted on the way in.
        self._unparsed_bytes += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            return self._decline_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserError:
            if not self._discarding:
                self._discarding = True
                self.logger.warning(message := "Invalid HTTP request received.")
                self.send_400_response(message)
        else:
            if self._unparsed_bytes > MOST_HEAD_BYTES:
                self._refuse_large_head()
        return b""

    def _decline_upgrade(self, rest: bytes) -> bytes:
        """The parser takes what follows an offer for another protocol, so a new one reads the request without it."""
        head, self._head_without_offer = self._head_without_offer, b""
        if not head:
            # The request is a CONNECT, and what follows it was meant for a tunnel.
            self._take_no_more()
            return b""
        self.parser = httptools.HttpRequestParser(self)
        # As uvicorn sets its own: bytes after a request with `Connection: close` do not cost it its answer.
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        return head + rest

    def _head_without(self, left_out: bytes) -> bytes:
        line = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        return b"\r\n".join([line, *(b"%b: %b" % header for header in self.headers if header[0] != left_out), b"\r\n"])

    def _take_no_more(self) -> None:
        """Closes after the replies that are owed. HTTP has a client send its unanswered requests again."""
        self._discarding = True
        if self.is_answering and not self.cycle.more_body:
            self.cycle.keep_alive = False
        else:
            self.transport.close()

    def _refuse_large_head(self) -> None:
        if self.is_answering:
            self._take_no_more()
            return
        self.in_request = self._discarding = True
        scope = {"path": self.url.partition(b"?")[0].decode("latin-1"), "headers": self.headers or [], "state": {}}
        message = f"The request's URL and headers are over {MOST_HEAD_BYTES // 2**10} KiB."
        self.transport.write(self._refuse(cast(Scope, scope), RequestError(431, "headers_too_large", message)))
        # Closing while the client still sends would reset the connection, and the client would never see the reply.
        self.transport.write_eof()
