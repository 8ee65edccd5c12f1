"""A server's own quiz of the tags that have no profile.

It works in stints. One begins when no replica has had a request for a while, and ends with the next that arrives.
"""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from lmedge_lab.graders.grading import Graders
from lmedge_lab.profiler.examiner import Examiner
from lmedge_lab.profiler.local_client import LocalClient
from lmedge_lab.profiler.progress import Progress, ProgressBusy, ProgressError, borrow_progress
from lmedge_lab.profiler.quiz import USUAL_QUESTIONS, AdaptiveQuiz
from lmedge_lab.profiler.run import Run
from lmedge_lab.profiler.schedule import Schedule
from lmedge_lab.profiler.scope import Scope, ScopeError, choose_scope
from lmedge_proxy.api.proxy import Proxy
from lmedge_router.buffer.interface import Backlog
from lmedge_router.ticket import request_id_of

logger = logging.getLogger(__name__)

# A stint that is interrupted before any result has only evicted users' models, so the next waits twice as long.
_MOST_DOUBLINGS = 6
_FAILED_STINTS = 3
# Two replicas that both quiz would interrupt each other for ever if they waited equally long.
_JITTER = 0.1
_LOOK_S = 1.0


class AutoProfiler:
    def __init__(self, proxy: Proxy) -> None:
        self._proxy, self._client = proxy, LocalClient(proxy)
        self._quiet_since = time.monotonic()
        self._stint: asyncio.Timeout | None = None
        self._doublings = 0
        self._failed_stints: Counter[str] = Counter()  # by digest
        self._run = ""  # the name of the labels of the quiz under way, which lasts over its stints
        self._fault = ""

    async def run(self) -> None:
        for lane in self._proxy.lanes:
            lane.on_read = self._notice
        try:
            while True:
                await self._until_idle()
                await self._work_until_interrupted()
                self._quiet_since = time.monotonic()
        finally:
            for lane in self._proxy.lanes:
                lane.on_read = None

    def _notice(self, backlog: Backlog) -> None:
        if self._has_others(backlog):
            self._quiet_since = time.monotonic()
            if self._stint:
                self._stint.reschedule(0)
                self._stint = None

    def _has_others(self, backlog: Backlog) -> bool:
        own = self._client.request_ids
        return any(request_id_of(ticket.id) not in own for ticket in backlog.waiting) or any(
            request_id_of(placement.ticket_id) not in own for placement in backlog.running
        )

    async def _until_idle(self) -> None:
        patience = 2**self._doublings * random.uniform(1, 1 + _JITTER)
        while True:
            # A long answer causes no epochs, and while Redis is away the other replicas' requests cannot be seen.
            if any(lane.buffer.fault or self._has_others(lane.backlog) for lane in self._proxy.lanes):
                self._quiet_since = time.monotonic()
            left_s = self._quiet_since + patience * self._proxy.settings.learning.idle_s - time.monotonic()
            if left_s <= 0:
                return
            await asyncio.sleep(min(left_s, _LOOK_S))

    async def _work_until_interrupted(self) -> None:
        try:
            async with asyncio.timeout(None) as self._stint:
                await self._work()
        except (TimeoutError, ProgressBusy, ScopeError):
            # A user has come, a command is using the progress file, or there is no tag. The next stint tries again.
            pass
        except ProgressError as error:
            if self._fault != str(error):
                logger.error("New tags cannot be profiled: %s", error)
            self._fault = str(error)
        except Exception:
            logger.exception("Profiling new tags failed")
            self._doublings = _MOST_DOUBLINGS
        finally:
            self._stint = None

    async def _work(self) -> None:
        status = self._proxy.status()
        everything = choose_scope(status)
        progress = await asyncio.to_thread(borrow_progress, Path(self._proxy.settings.data_dir))
        self._fault = ""
        hopeless = {digest for digest, stints in self._failed_stints.items() if stints >= _FAILED_STINTS}
        scope = everything.only(everything.tags.keys() - progress.profiled - hopeless)
        # A new tag gets the questions of the latest profile, whichever seed that had.
        seed = next((pick.seed for pick in reversed(progress.picks.values())), 0)
        quiz = await asyncio.to_thread(AdaptiveQuiz, USUAL_QUESTIONS, seed, scope.tags, progress)
        if not (due := Schedule(scope, quiz, progress).unfinished_tags):
            self._run = ""
            return
        scope = scope.only(due)
        measured = [node.name for node in status.nodes if node.decode_gb_s]
        await self._examine(scope, Schedule(scope, quiz, progress, unprobed=measured), progress)

    async def _examine(self, scope: Scope, schedule: Schedule, progress: Progress) -> None:
        if not self._run:
            self._run = progress.new_run(time.time())
            logger.info("Profiling %s while the cluster is idle, as run %s", _names(scope, scope.tags), self._run)
        self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS)
        run = Run(Examiner(self._client, Graders(), scope, progress, self._run, auto=True), schedule, self._advanced)
        await run.until_done()
        failed = schedule.unfinished_tags
        self._failed_stints.update(failed)
        if done := scope.tags.keys() - failed:
            logger.info("Profiled %s", _names(scope, done))
        if failed:
            cause = next((setback for setback, _ in run.setbacks.most_common(1)), "")
            logger.warning("The profile of %s could not be finished. %s", _names(scope, failed), cause)

    def _advanced(self) -> None:
        self._doublings = 0


def _names(scope: Scope, digests: Collection[str]) -> str:
    return ", ".join(tag.name for digest, tag in scope.tags.items() if digest in digests)
