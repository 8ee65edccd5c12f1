"""Keeps the predictors up to date: with each trace, each label, each import and each newly trained model.

Running estimates have no file of their own. The registry is their record, and its latest traces are
played back at start-up.
"""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from lmedge_predictors.observation import Observation
from lmedge_predictors.outcomes import TARGETS, Target
from lmedge_predictors.predictor import Layers, Predictor
from lmedge_predictors.trained.store import ModelError, ModelStore, Trained
from lmedge_proxy.learning.observations import TEACHING, decode, observation_of
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import RegistryError, TraceStore
from lmedge_proxy.registry.trace import Trace
from lmedge_router.cluster import Cluster

logger = logging.getLogger(__name__)

_POLL_S = 1.0
_BATCH_ROWS = 50
# The latest of each: of all answers, of labelled ones, and of each tag on each node however long ago.
_WORTH_REPLAYING = f"""seq IN (
    SELECT seq FROM (SELECT seq FROM traces WHERE {TEACHING} ORDER BY seq DESC LIMIT 5000)
    UNION SELECT seq FROM (SELECT seq FROM traces WHERE correct IS NOT NULL ORDER BY seq DESC LIMIT 20000)
    UNION SELECT own.seq FROM (SELECT DISTINCT node, model FROM traces WHERE outcome = 'ok') AS pair, traces AS own
    WHERE own.seq IN (
        SELECT seq FROM traces WHERE outcome = 'ok' AND node IS pair.node AND model = pair.model
        ORDER BY seq DESC LIMIT 20
    )
) AND {TEACHING}"""


class Learner:
    def __init__(self, cluster: Cluster, recorder: Recorder, data_dir: Path) -> None:
        self.predictor = Predictor()
        self.trained: dict[Target, str] = {}  # the library of each model in use
        self.faults: dict[Target, str] = {}
        self.late_labels = 0
        self._cluster = cluster
        self._recorder = recorder
        self._models = ModelStore(data_dir)
        self._stamps: dict[Target, object] = dict.fromkeys(TARGETS)
        self._seen_seq = 0
        self._restored = asyncio.Event()

    def observe(self, trace: Trace) -> None:
        if row := observation_of(trace, {}):
            self._learn([row])

    def observe_label(self, trace: Trace) -> None:
        if trace.source != "cache" and (row := observation_of(trace, self._cluster.tags)):
            self.predictor.observe([row], only="accuracy")
            self.late_labels += 1

    async def restored(self, timeout_s: float) -> None:
        """A long history goes on being played back while requests are served."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._restored.wait()

    async def run(self) -> None:
        while True:
            try:
                await self._swap_models()
                await self._catch_up()
            except RegistryError as error:
                logger.debug("%s", error)
            except Exception:
                logger.exception("Learning from the registry failed")
            self._restored.set()
            await asyncio.sleep(_POLL_S)

    async def _catch_up(self) -> None:
        """With what other processes wrote: earlier runs of the server, and imports."""

        def news(store: TraceStore) -> tuple[int, list[tuple[int, str]]]:
            foreign, values = "seq > ? AND seq <= ? AND writer != ?", (self._seen_seq, store.last_seq(), store.writer)
            any_news = next(store.scan(foreign, values), None)
            return values[1], list(store.scan(f"{foreign} AND {_WORTH_REPLAYING}", values)) if any_news else []

        self._seen_seq, stored = await self._recorder.read(news)
        for start in range(0, len(stored), _BATCH_ROWS):
            self._learn(list(decode(stored[start : start + _BATCH_ROWS], self._cluster.tags)))
            await asyncio.sleep(0)

    def _learn(self, rows: Sequence[Observation]) -> None:
        self.predictor.observe(rows)
        for name in {row.node for row in rows}:
            if node := self._cluster.nodes.get(name or ""):
                node.observe([row for row in rows if row.node == name])
                self._cluster.refresh(node)

    async def _swap_models(self) -> None:
        for target, stamp in self._models.stamps().items():
            if stamp == self._stamps[target]:
                continue
            # The running offsets were relative to the old model, so they are learned again on top of the new.
            stored = []
            if self._restored.is_set() and target in ("accuracy", "response_size"):
                stored = await self._recorder.read(self._history)
            self._stamps[target] = stamp
            rows = decode(stored, self._cluster.tags)
            model, layers = await asyncio.to_thread(self._prepare, target, rows)
            self.predictor.install(target, layers)
            self.trained.pop(target, None)
            if model:
                self.trained[target] = model.full.library
                logger.info("Predicting %s with trained %s trees", target, model.full.library)

    def _history(self, store: TraceStore) -> list[tuple[int, str]]:
        return list(store.scan(f"(seq <= ? OR writer = ?) AND {_WORTH_REPLAYING}", (self._seen_seq, store.writer)))

    def _prepare(self, target: Target, stored: Iterable[Observation]) -> tuple[Trained | None, Layers]:
        rows = list(stored)
        try:
            model = self._models.load(target)
            self.faults.pop(target, None)
            return model, self.predictor.prepare(target, model, rows)
        except ModelError as error:
            self.faults[target] = f"{error} Predicting {target} without it until `lmedge train` replaces it."
            logger.warning("%s", self.faults[target])
            return None, self.predictor.prepare(target, None, rows)
