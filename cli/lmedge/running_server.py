"""Asks a running LMEdge."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import TypeVar

import httpx
import msgspec

from lmedge import saved_keys
from lmedge.failure import CommandError
from lmedge_config.addresses import base_url, reachable_host
from lmedge_config.schema import Settings
from lmedge_proxy.backends.faults import error_text

_Reply = TypeVar("_Reply")

KEY_ADVICE = " Give it with --key. If it is lost, make one on the server: lmedge keys add NAME --admin --data-dir DIR"
_TIMEOUT = httpx.Timeout(60, connect=10)


class RunningServer:
    def __init__(self, settings: Settings, url: str | None, key: str | None) -> None:
        try:
            self.url = base_url(url or reachable_host(settings.host), settings.port)
        except ValueError as error:
            raise CommandError(f"--url: {error}") from None
        self.is_local = not url or saved_keys.is_on_this_machine(self.url)
        # The settings' own key goes only to the server that those settings describe.
        listed = [] if url else [entry.key for entry in settings.keys if entry.admin][:1]
        self.keys = [key] if key else [*listed, *saved_keys.saved_for(self.url, self.is_local)]  # tried in turn

    @property
    def headers(self) -> dict[bytes, bytes]:
        return {b"authorization": f"Bearer {self.keys[0]}".encode()} if self.keys else {}

    def is_listening(self) -> bool:
        try:
            self._http.get(f"{self.url}/healthz")
        except httpx.HTTPError as error:
            return not isinstance(error, httpx.ConnectError)
        return True

    def ask(self, path: str, reply: type[_Reply], body: object = None, method: str = "") -> _Reply:
        with self._sending(method or ("GET" if body is None else "POST"), path, body) as response:
            return self._decoded(response.read(), reply)

    def follow(self, path: str, line: type[_Reply], body: object) -> Iterator[_Reply]:
        """Each line of a streamed reply."""
        with self._sending("POST", path, body) as response:
            rest = b""
            for data in response.iter_bytes():
                *lines, rest = (rest + data).split(b"\n")
                yield from (self._decoded(each, line) for each in lines)

    @cached_property
    def _http(self) -> httpx.Client:
        """One connection stays with one worker, which knows at once of what it was last asked to do."""
        return httpx.Client(timeout=_TIMEOUT, trust_env=False)

    @contextmanager
    def _sending(self, method: str, path: str, body: object) -> Iterator[httpx.Response]:
        try:
            while (response := self._send(method, path, body)).status_code == 401 and self.keys[1:]:
                response.close()
                del self.keys[0]
        except httpx.HTTPError:
            raise CommandError(
                f"No LMEdge answers at {self.url}. Start one with `lmedge serve` or `lmedge demo`, or give --url."
            ) from None
        try:
            with closing(response):
                if (status := response.status_code) != 200:
                    advice = {401: KEY_ADVICE, 403: " Give it with --key."}.get(status, "")
                    raise CommandError(f"{self.url} answered {status}: {error_text(response.read())}{advice}")
                yield response
        except httpx.HTTPError:
            raise CommandError(f"The server at {self.url} broke off its answer. Its log may say why.") from None

    def _send(self, method: str, path: str, body: object) -> httpx.Response:
        request = self._http.build_request(method, self.url + path, json=body, headers=self.headers)
        return self._http.send(request, stream=True)

    def _decoded(self, data: bytes, shape: type[_Reply]) -> _Reply:
        try:
            return msgspec.json.decode(data, type=shape)
        except msgspec.DecodeError as error:
            raise CommandError(
                f"The server at {self.url} did not answer as LMEdge does: {error}. Check --url."
            ) from None
