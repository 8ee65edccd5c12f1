"""Recent responses and their items, for `previous_response_id` and `item_reference`.

They are kept in this process's memory only, because prompts and answers stay out of storage.
"""

import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from lmedge_config.schema import ResponseSettings
from lmedge_predictors.request import Message
from lmedge_proxy.api.bodies.allowance import allowance
from lmedge_proxy.errors import RequestError, shown

# What an entry takes in memory beyond its data.
_ENTRY_BYTES = 300


class _Entry(NamedTuple):
    data: bytes
    used_at: float


class Earlier(msgspec.Struct, frozen=True):
    """A response with the conversation that led to it. Its instructions are left out, as in OpenAI's API."""

    messages: tuple[Message, ...] = ()
    output: Sequence[dict[str, Any]] = ()


class RecentResponses:
    """Large bodies are read on a worker thread, so a lock guards the entries."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._entries: dict[str, OrderedDict[str, _Entry]] = {}  # by the key's name, least recently used first
        self._size_bytes: Counter[str] = Counter()

    @property
    def size_bytes(self) -> int:
        return self._size_bytes.total()

    def put(self, owner: str, name: str, data: bytes, settings: ResponseSettings) -> None:
        with self._lock:
            self._remove(owner, name)
            if len(data) + _ENTRY_BYTES <= settings.max_mb * 1e6:
                self._entries.setdefault(owner, OrderedDict())[name] = _Entry(data, self._clock())
                self._size_bytes[owner] += len(data) + _ENTRY_BYTES
            self._trim(settings)

    def get(self, owner: str, name: str, settings: ResponseSettings) -> bytes | None:
        """Using an entry renews it, so a conversation lasts for as long as it goes on."""
        with self._lock:
            self._trim(settings)
            if owner not in self._entries or (entry := self._entries[owner].get(name)) is None:
                return None
            self._entries[owner][name] = _Entry(entry.data, self._clock())
            self._entries[owner].move_to_end(name)
            return entry.data

    def delete(self, owner: str, response_id: str) -> bool:
        """Removes a response and its items, whose ids contain its own. Returns whether there were any."""
        key = response_id.removeprefix("resp_")
        with self._lock:
            names = [name for name in self._entries.get(owner, ()) if name.split("_")[1] == key]
            for name in names:
                self._remove(owner, name)
        return bool(names)

    def _trim(self, settings: ResponseSettings) -> None:
        oldest_kept = self._clock() - settings.max_age_s
        for owner, entries in list(self._entries.items()):
            while entries and entries[name := next(iter(entries))].used_at < oldest_kept:
                self._remove(owner, name)
        while self.size_bytes > settings.max_mb * 1e6:
            # The key that holds the most gives way, so that a busy one cannot push out the others.
            [(owner, _)] = self._size_bytes.most_common(1)
            self._remove(owner, next(iter(self._entries[owner])))

    def _remove(self, owner: str, name: str) -> None:
        if owner in self._entries and (entry := self._entries[owner].pop(name, None)):
            self._size_bytes[owner] -= len(entry.data) + _ENTRY_BYTES


class OwnResponses(NamedTuple):
    """The recent responses of one key."""

    recent: RecentResponses
    owner: str
    settings: ResponseSettings

    def keep(self, response_id: str, response: Earlier) -> None:
        # An item has an entry of its own, so that a reference to it does not keep the whole conversation alive.
        self.recent.put(self.owner, response_id, msgspec.json.encode(response), self.settings)
        for item in response.output:
            self.recent.put(self.owner, item["id"], msgspec.json.encode(item), self.settings)

    def response(self, response_id: str) -> Earlier:
        data = self._found(response_id, response_id.startswith("resp_"), "previous_response_id", "previous_response")
        return msgspec.json.decode(data, type=Earlier)

    def item(self, item_id: str, param: str) -> dict[str, Any]:
        item: dict[str, Any] = msgspec.json.decode(self._found(item_id, not item_id.startswith("resp_"), param, "item"))
        return item

    def _found(self, name: str, is_its_kind: bool, param: str, kind: str) -> bytes:
        if not is_its_kind or (data := self.recent.get(self.owner, name, self.settings)) is None:
            message = (
                f"{param} refers to {shown(name)}, which was not found. A response is kept only for its own key, in "
                f"the memory of the process that gave it, for {self.settings.max_age_s:g} s after its last use while "
                "there is room (responses.max_mb), and not with store: false. Send the whole conversation in input."
            )
            raise RequestError(400, f"{kind}_not_found", message, param=param)
        # A short body can refer to a great deal of text, which counts as if it had been sent.
        allowance().spend(param, len(data), 0)
        allowance().admit_json(data, param)
        return data
