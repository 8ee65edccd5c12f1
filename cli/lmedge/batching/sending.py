"""Keeps the server supplied with a batch's lines, model by model, and has each result saved as it comes."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from lmedge.batching.client import Client, Sent, Verdict
from lmedge.batching.job import Job
from lmedge.batching.journal import Journal, Pending, Queue, Result
from lmedge.batching.output import Output
from lmedge.batching.pacing import Pace
from lmedge.failure import CommandError

_Result = TypeVar("_Result")

# Several models go at once, since a node that has only one of them would otherwise stand idle.
_MODELS_AT_ONCE = 16
# The server holds the bodies that wait, out of one allowance with those of the chats.
_MOST_BYTES = 32 * 10**6
_TRIES = {"connection_lost": 20}
_USUAL_TRIES, _RETRY_S = 3, 1.0
_NO_SUCH_MODEL = ("model_not_found", "model_not_allowed", "not_a_chat_model")


@dataclass
class Tally:
    """What the progress bar shows."""

    lines: int
    ended: int
    failed: int
    waiting_for: str = ""  # why the server takes no line just now


@dataclass
class _Feed:
    """One queue on its way. A line is in hand from when it is read until its result is saved."""

    queue: Queue
    has_worked: bool
    pace: Pace = field(default_factory=Pace)
    in_hand: int = 0
    size_bytes: int = 0
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    gate: asyncio.Lock = field(default_factory=asyncio.Lock)  # lets lines go in the order that they came

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self.changed.clear()
            pause_s = self.pace.resume_at - time.monotonic()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s + 0.001 if pause_s > -0.01 else None):
                    await self.changed.wait()


class Sender:
    def __init__(self, job: Job, journal: Journal, output: Output, client: Client, tally: Tally) -> None:
        self._job, self._journal, self._output, self._client, self._tally = job, journal, output, client, tally
        self._thread = ThreadPoolExecutor(1, "journal")
        self._unsaved: list[tuple[Result, Callable[[], None]]] = []  # each with what to do once it is saved
        self._has_unsaved = asyncio.Event()
        self._feeds: list[_Feed] = []

    async def run(self) -> None:
        """However it ends, the results that have come are saved first."""
        queues = iter(self._journal.queues())

        async def feed_queues() -> None:
            for queue in queues:
                await self._feed(_Feed(queue, queue.has_worked))

        try:
            async with asyncio.TaskGroup() as tasks:
                saving = tasks.create_task(self._keep_saving())
                await asyncio.wait([tasks.create_task(feed_queues()) for _ in range(_MODELS_AT_ONCE)])
                saving.cancel()
        except ExceptionGroup as errors:
            explained, others = errors.split(CommandError)
            if others or not explained:
                raise
            raise _first_of(explained) from None
        finally:
            self._thread.shutdown()
            with contextlib.suppress(CommandError):
                self._save([result for result, _ in self._unsaved], [])

    async def _feed(self, feed: _Feed) -> None:
        self._feeds.append(feed)
        after = 0
        async with asyncio.TaskGroup() as tasks:
            while lines := await self._in_thread(partial(self._journal.pending, feed.queue.queue, after)):
                for line in lines:
                    await feed.until(partial(self._has_room, feed))
                    feed.in_hand, feed.size_bytes, after = (
                        feed.in_hand + 1,
                        feed.size_bytes + len(line.body),
                        line.number,
                    )
                    tasks.create_task(self._finish(feed, line))
        await feed.until(lambda: not feed.in_hand)
        self._feeds.remove(feed)

    def _has_room(self, feed: _Feed) -> bool:
        models = len(self._feeds)
        return feed.in_hand < feed.pace.wanted(models) and feed.size_bytes < _MOST_BYTES / models

    async def _finish(self, feed: _Feed, line: Pending) -> None:
        sent = await self._send_until_it_ends(feed, line.body)
        record, problem = self._job.record(line.own, sent.reply)
        account, usage = sent.account, sent.usage
        tokens = usage.prompt_tokens + usage.input_tokens, usage.completion_tokens + usage.output_tokens
        result = Result(line.number, problem.message if problem else None, account.model, account.node, *tokens, record)

        def saved() -> None:
            feed.in_hand, feed.size_bytes = feed.in_hand - 1, feed.size_bytes - len(line.body)
            self._tally.ended, self._tally.failed = self._tally.ended + 1, self._tally.failed + bool(problem)
            feed.changed.set()

        self._unsaved.append((result, saved))
        self._has_unsaved.set()

    async def _send_until_it_ends(self, feed: _Feed, body: bytes) -> Sent:
        pace, breaks = feed.pace, 0
        while True:
            async with feed.gate:
                await feed.until(lambda: pace.may_send(time.monotonic()))
                pace.sending += 1
            sent = await self._client.send(feed.queue.route, body)
            pace.sending -= 1
            feed.changed.set()
            if (problem := sent.reply.problem) is None:
                feed.has_worked, self._tally.waiting_for = True, ""
                pace.note_answer(sent.account.wait_s, sent.account.actual_s, time.monotonic())
                return sent
            # A server that has just started may not yet know of a model that it had.
            if sent.verdict is Verdict.WAIT or (problem.code == "model_not_found" and feed.has_worked):
                self._tally.waiting_for = problem.message
                pace.note_refusal(sent.reply.status == 429, sent.retry_after_s, time.monotonic())
            elif problem.code in _NO_SUCH_MODEL and self._job.has_one_model and not feed.has_worked:
                raise CommandError(problem.message)
            elif sent.verdict is Verdict.ENDED or (breaks := breaks + 1) >= _TRIES.get(
                problem.code or "", _USUAL_TRIES
            ):
                return sent
            else:
                await asyncio.sleep(_RETRY_S)

    async def _keep_saving(self) -> None:
        while True:
            await self._has_unsaved.wait()
            self._has_unsaved.clear()
            batch, self._unsaved = self._unsaved, []
            worked = [feed.queue.queue for feed in self._feeds if feed.has_worked]
            await self._in_thread(partial(self._save, [result for result, _ in batch], worked))
            for _, saved in batch:
                saved()

    def _save(self, results: list[Result], worked: list[int]) -> None:
        if results:
            # After a failed write, a record saved here could come before a torn one, which would then seem foreign.
            self._output.write()
            self._journal.save(results, worked)
            self._output.write()

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        """Work that has been handed over is done even if the run is cancelled."""
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(work)))


def _first_of(errors: BaseException) -> BaseException:
    return _first_of(errors.exceptions[0]) if isinstance(errors, BaseExceptionGroup) else errors
