"""Long prompts, each stored once however many traces have it, as the choices of one request do."""

import hashlib
import sqlite3
from collections.abc import Iterable
from functools import cached_property
from weakref import WeakValueDictionary

import msgspec

from lmedge_predictors.request import Message

# A shorter prompt stays in its trace, which is about as large without it.
_LONG_BYTES = 2**11
# The long prompt of a row of `traces` as JSON, or null, in SQL.
LONG_PROMPT = "(SELECT json FROM long_prompt_uses JOIN long_prompts USING (digest) WHERE trace_id = traces.id)"


class LongPrompt:
    def __init__(self, messages: tuple[Message, ...], json: bytes) -> None:
        self.messages, self.json = messages, json
        self.is_counted = False  # among the bytes that wait to be written

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.json).digest()


class PromptEncoder:
    """Gives equal prompts one encoding, for as long as anything holds it."""

    def __init__(self) -> None:
        self._held: WeakValueDictionary[tuple[str, ...], LongPrompt] = WeakValueDictionary()

    def if_long(self, messages: tuple[Message, ...]) -> LongPrompt | None:
        # A message with a tool call cannot be hashed, so the texts stand for it.
        texts = tuple(message.text for message in messages)
        if (held := self._held.get(texts)) and held.messages == messages:
            return held
        if len(json := msgspec.json.encode(messages)) < _LONG_BYTES:
            return None
        self._held[texts] = prompt = LongPrompt(messages, json)
        return prompt


def store_prompts(db: sqlite3.Connection, uses: Iterable[tuple[str, LongPrompt]]) -> None:
    """Each use is a trace's id and its prompt. Triggers delete a prompt when the last of its traces goes."""
    for trace_id, prompt in uses:
        if not db.execute("INSERT OR IGNORE INTO long_prompt_uses VALUES (?, ?)", [trace_id, prompt.digest]).rowcount:
            continue
        # Asked first, since SQLite would copy the text even for an INSERT that it ignores.
        if not db.execute("SELECT 1 FROM long_prompts WHERE digest = ?", [prompt.digest]).fetchall():
            db.execute("INSERT INTO long_prompts VALUES (?, CAST(? AS TEXT))", [prompt.digest, prompt.json])
