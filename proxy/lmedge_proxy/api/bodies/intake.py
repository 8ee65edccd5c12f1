"""Takes a request's body in, within the limits on one body and on all that are under way.

Room is charged for bytes as they arrive, never for a length that is only declared, and is given back
when the request ends.
"""

import asyncio
import io
import re
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Self, TypeVar

from litestar.types import Receive, ReceiveMessage

from lmedge_config.schema import Limits, Settings
from lmedge_proxy.api.bodies.allowance import allowing
from lmedge_proxy.api.bodies.inflation import inflater_for
from lmedge_proxy.api.connection import ClientLeft
from lmedge_proxy.errors import RequestError

_Read = TypeVar("_Read")

_RETRY_AFTER_S = 5
# A few large uploads must not shut out every ordinary chat.
_LARGE_BYTES, _LARGE_SHARE = 1e6, 0.9
# Slower than this counts as stalling, or a byte now and then would hold room for ever.
_SLOWEST_BYTES_S = 4_000
_STEPS_PER_STALL = 10
_INLINE_BYTES = 2**16
_REFERENCES = (b"$ref", b"previous_response_id", b"item_reference")
_ESCAPED_REF = re.compile(rb"\\u00(24|72|65|66)")
# One thread, so that only one body at a time is in memory twice.
_WORKER = ThreadPoolExecutor(1, "lmedge-intake")


@dataclass(slots=True)
class Claim:
    """The room that one request holds. It is given back at the end of a `with` block."""

    intake: "Intake"
    limits: Limits
    size_bytes: int = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.intake.held_bytes -= self.size_bytes


class Intake:
    def __init__(self) -> None:
        self.held_bytes = 0

    @asynccontextmanager
    async def taken(
        self, receive: Receive, headers: Mapping[str, str], settings: Settings, read: Callable[[bytes], _Read]
    ) -> AsyncIterator[_Read]:
        """`take`, with a claim that lasts as long as the block."""
        with Claim(self, settings.limits) as claim:
            yield await self.take(claim, receive, headers, settings.timeouts.slow_client_s, read)

    async def take(
        self,
        claim: Claim,
        receive: Receive,
        headers: Mapping[str, str],
        most_stall_s: float | None,
        read: Callable[[bytes], _Read],
    ) -> _Read:
        """`read` may run on another thread, so it must touch nothing but its arguments.

        `most_stall_s` is None for a body that has all arrived, which needs no timer.
        """
        return await self._decoded(await self._body(receive, headers, most_stall_s, claim), read, claim)

    @contextmanager
    def reserved(self, size_bytes: int, limits: Limits) -> Iterator[None]:
        """Room for a reply that has to be held whole."""
        with Claim(self, limits) as claim:
            self._grow(claim, size_bytes)
            yield

    async def _body(
        self, receive: Receive, headers: Mapping[str, str], most_stall_s: float | None, claim: Claim
    ) -> bytes:
        inflater = inflater_for(headers.get("content-encoding", ""))
        if (declared := headers.get("content-length", "").strip()).isdecimal():
            _check_size(float(declared), claim.limits)
            self._check_room(claim, float(declared))
        body, sent_bytes, patience_s, more = io.BytesIO(), 0, most_stall_s or 0.0, True
        while more:
            if most_stall_s is None:
                data, more = _data_of(await receive())
            else:
                data, more, waited_s = await _next(receive, patience_s, most_stall_s)
                patience_s = min(patience_s - waited_s + len(data) / _SLOWEST_BYTES_S, most_stall_s)
            sent_bytes += len(data)
            _check_size(sent_bytes, claim.limits)
            for piece in inflater.feed(data) if inflater else (data,):
                _check_size(body.tell() + len(piece), claim.limits)
                self._grow(claim, body.tell() + len(piece))
                body.write(piece)
                if inflater:
                    await asyncio.sleep(0)
        if inflater:
            inflater.close()
        return body.getvalue()

    async def _decoded(self, body: bytes, read: Callable[[bytes], _Read], claim: Claim) -> _Read:
        # References can make much work of a small body.
        if len(body) <= _INLINE_BYTES and not (_ESCAPED_REF.search(body) or any(mark in body for mark in _REFERENCES)):
            value, weight_bytes = _weighed(read, body, claim.limits)
        else:
            loop = asyncio.get_running_loop()
            value, weight_bytes = await loop.run_in_executor(_WORKER, _weighed, read, body, claim.limits)
        # What is within the limits on one request must get in when nothing else is there.
        self._grow(claim, int(min(weight_bytes, claim.limits.buffer_mb * 1e6)))
        return value

    def _grow(self, claim: Claim, size_bytes: int) -> None:
        if size_bytes > claim.size_bytes:
            self._check_room(claim, size_bytes)
            self.held_bytes += size_bytes - claim.size_bytes
            claim.size_bytes = size_bytes

    def _check_room(self, claim: Claim, size_bytes: float) -> None:
        limit_mb, others_bytes = claim.limits.buffer_mb, self.held_bytes - claim.size_bytes
        share = _LARGE_SHARE if size_bytes > _LARGE_BYTES else 1
        if others_bytes and others_bytes + size_bytes > share * limit_mb * 1e6:
            message = f"The requests under way leave no room for this one in {limit_mb:g} MB (limits.buffer_mb)."
            raise RequestError(429, "buffer_full", message, retry_after_s=_RETRY_AFTER_S)


async def _next(receive: Receive, patience_s: float, most_stall_s: float) -> tuple[bytes, bool, float]:
    """Returns some data, whether more follows, and how long the client took.

    The wait is made in short steps, so that a suspension of this process costs the client one step at most.
    """
    clock, waited_s = asyncio.get_running_loop().time, 0.0
    while (step_s := min(patience_s - waited_s, most_stall_s / _STEPS_PER_STALL)) > 0:
        began = clock()
        try:
            async with asyncio.timeout(step_s):
                message = await receive()
        except TimeoutError:
            waited_s += step_s
            continue
        return *_data_of(message), waited_s + min(clock() - began, step_s)
    problem = f"The request body stalled for {most_stall_s:g} s (timeouts.slow_client_s)."
    raise RequestError(408, "upload_stalled", problem)


def _data_of(message: ReceiveMessage) -> tuple[bytes, bool]:
    if message["type"] != "http.request":
        raise ClientLeft
    return message["body"], bool(message.get("more_body"))


def _check_size(size_bytes: float, limits: Limits) -> None:
    # A body that the whole buffer could not hold is not worth trying again.
    limit_mb, setting = min((limits.body_mb, "body_mb"), (limits.buffer_mb, "buffer_mb"))
    if size_bytes > limit_mb * 1e6:
        raise RequestError(413, "body_too_large", f"The request body is over {limit_mb:g} MB (limits.{setting}).")


def _weighed(read: Callable[[bytes], _Read], body: bytes, limits: Limits) -> tuple[_Read, int]:
    with allowing(limits, len(body)) as allowance:
        return read(body), allowance.weight_bytes
