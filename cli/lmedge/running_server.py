"""Asks a running LMEdge."""

from typing import TypeVar

import httpx
import msgspec

from lmedge.failure import CommandError
from lmedge_config.addresses import base_url, reachable_host
from lmedge_config.schema import Settings
from lmedge_proxy.backends.faults import error_text

_Reply = TypeVar("_Reply")


class RunningServer:
    def __init__(self, settings: Settings, url: str | None, key: str | None) -> None:
        try:
            self.url = base_url(url or reachable_host(settings.host), settings.port)
        except ValueError as error:
            raise CommandError(f"--url: {error}") from None
        # The settings' own key goes only to the server that those settings describe.
        if not key and not url:
            key = next((entry.key for entry in settings.keys if entry.admin), None)
        self.headers = {b"authorization": f"Bearer {key}".encode()} if key else {}

    def ask(self, path: str, reply: type[_Reply], body: object = None) -> _Reply:
        try:
            response = httpx.request(
                "GET" if body is None else "POST",
                self.url + path,
                json=body,
                headers=self.headers,
                timeout=10,
                trust_env=False,
            )
        except httpx.HTTPError:
            raise CommandError(
                f"No LMEdge answers at {self.url}. Start one with `lmedge serve` or `lmedge demo`, or give --url."
            ) from None
        if response.status_code != 200:
            advice = " Give it with --key." if response.status_code in (401, 403) else ""
            raise CommandError(f"{self.url} answered {response.status_code}: {error_text(response.content)}{advice}")
        try:
            return msgspec.json.decode(response.content, type=reply)
        except msgspec.DecodeError as error:
            raise CommandError(f"The server at {self.url} did not answer as LMEdge does: {error}") from None
