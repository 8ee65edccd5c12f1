"""Keeps the predictors up to date: with each trace, each label, each import and each newly trained model.

Running estimates have no file of their own. The registry is their record, and its latest traces are
played back at start-up.
"""

import asyncio
import contextlib
import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from lmedge_predictors.observation import Observation, in_learning_order
from lmedge_predictors.outcomes import TARGETS, Target
from lmedge_predictors.predictor import Layers, Predictor
from lmedge_predictors.trained.store import ModelError, ModelStore, Trained
from lmedge_proxy.learning.observations import TEACHING, decode, observation_of
from lmedge_proxy.learning.renames import Renames
from lmedge_proxy.registry.forgotten import ForgottenLabels
from lmedge_proxy.registry.recorder import Recorder
from lmedge_proxy.registry.store import RegistryError, Stored, TraceStore
from lmedge_proxy.registry.trace import Trace
from lmedge_router.state.changes import Observed
from lmedge_router.state.cluster import Cluster

logger = logging.getLogger(__name__)

_POLL_S = 1.0
_BATCH_ROWS = 50
# This many traces are remembered, which is more than the Stream between replicas holds.
_RECALLED = 20_000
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
        self.forgotten = ForgottenLabels(data_dir)
        self._forgotten_stamp = self.forgotten.stamp()
        self.renames = Renames(cluster, recorder)
        self._cluster = cluster
        self._recorder = recorder
        self._models = ModelStore(data_dir)
        self._stamps: dict[Target, object] = dict.fromkeys(TARGETS)
        self._seen_seq = 0
        self._unlearned: list[Observation] = []
        self._labels_changed = False
        self._restored = asyncio.Event()
        self.listed = asyncio.Event()  # the registry has been asked what it held at start-up
        self._at_start: frozenset[str] | None = None
        self._labels: OrderedDict[str, bool] = OrderedDict()
        self._labelled_meanwhile: list[tuple[Trace, bool, str | None]] | None = (
            None  # set while the labels are being read again
        )

    def observe(self, trace: Trace) -> None:
        if row := observation_of(trace, {}):
            self.predictor.observe([row])
            self._teach_nodes([row])

    def observe_soon(self, trace: Trace) -> None:
        """Answers that end in one turn of the event loop are learned from together, so each node is priced once.

        That happens before any task that the answer's end wakes, and so before its client can ask again.
        """
        if row := observation_of(trace, {}):
            if not self._unlearned:
                asyncio.get_running_loop().call_soon(self._learn_from_latest)
            self._unlearned.append(row)

    def _learn_from_latest(self) -> None:
        rows, self._unlearned = self._unlearned, []
        for row in rows:
            self.predictor.observe([row])
        self._teach_nodes(rows)

    def observe_shared(self, trace: Trace) -> None:
        """Learns from another replica's trace, unless that was played back from the registry at start-up."""
        if trace.outcome == "ok" and trace.id not in (self._at_start or ()):
            self.observe(trace)

    def observe_label(self, trace: Trace, correct: bool, run: str | None = None) -> None:
        """`trace` is as it was before this label. The same label again teaches nothing."""
        if self._labelled_meanwhile is not None:
            self._labelled_meanwhile.append((trace, correct, run))
        before = self._labels.pop(trace.id, trace.correct)
        self._labels[trace.id] = correct
        if len(self._labels) > 2 * _RECALLED:
            self._labels.popitem(last=False)
        if before is not None:
            self._labels_changed |= before != correct or (trace.correct is not None and trace.label_run != run)
        elif row := observation_of(trace, self._cluster.tags):
            self.predictor.observe([replace(row, correct=correct, label_run=run or "")], only="accuracy")

    async def restored(self, timeout_s: float) -> None:
        """A long history goes on being played back while requests are served."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._restored.wait()

    async def run(self) -> None:
        while True:
            try:
                await self._swap_models()
                await self.renames.look()
                await self._catch_up()
            except RegistryError as error:
                logger.debug("%s", error)
            except Exception:
                logger.exception("Learning from the registry failed")
            self.listed.set()
            self._restored.set()
            await asyncio.sleep(_POLL_S)

    async def _catch_up(self) -> None:
        """Learns from what other processes wrote: earlier runs of the server, and imports.

        After start-up, a replica hears from the other replicas through Redis, and passes over what they write here.
        """
        at_start: dict[str, bool | None] = {}

        def news(store: TraceStore) -> tuple[int, list[Stored], bool]:
            values = (self._seen_seq, store.last_seq(), store.writer)
            if store.writer < 0 and self._at_start is None:
                at_start.update(store.latest_labels(_RECALLED, values[1]))
            other = ">= 0 AND ?3 < 0" if store.writer < 0 and self._at_start is not None else "!= ?3"
            added = f"seq > ?1 AND seq <= ?2 AND writer {other}"
            labelled = (
                f"seq IN (SELECT seq FROM traces WHERE label_seq > ?1 AND label_seq <= ?2 AND label_writer {other})"
            )
            learned_from = f"(seq <= ?1 OR NOT (writer {other}))"
            stored = (
                list(store.scan(f"{added} AND {_WORTH_REPLAYING}", values)) if any(store.scan(added, values)) else []
            )
            return values[1], stored, any(store.scan(f"{labelled} AND {learned_from}", values))

        self._seen_seq, stored, relabelled = await self._recorder.read(news)
        if self._at_start is None:
            self._at_start = frozenset(at_start)
            self._labels.update({id_: label for id_, label in at_start.items() if label is not None})
            self.listed.set()
        rows = await self._decoded(stored)
        await _in_batches(self._teach_nodes, rows)
        await _in_batches(self.predictor.observe, in_learning_order(rows))
        # The registry alone may not show that labels were forgotten, since their traces may be pruned at once.
        stamp = self.forgotten.stamp()
        if relabelled or self._labels_changed or stamp != self._forgotten_stamp:
            self._labels_changed, self._forgotten_stamp = False, stamp
            await self._relearn_labels()

    async def _relearn_labels(self) -> None:
        def read(store: TraceStore) -> tuple[list[Stored], dict[str, bool | None]]:
            with store.snapshot():
                return self._history(store), store.latest_labels(_RECALLED, store.last_seq())

        meanwhile = self._labelled_meanwhile = []
        try:
            stored, labels = await self._recorder.read(read)
            rows = await self._decoded(stored)
        except RegistryError:
            self._labels_changed = True
            raise
        finally:
            self._labelled_meanwhile = None
        self.predictor.forget_labels()
        self._labels = OrderedDict({id_: label for id_, label in reversed(labels.items()) if label is not None})
        # A label that came during the reading may be in `rows` or not, and `_labels` now tells which.
        for label in meanwhile:
            self.observe_label(*label)
        await _in_batches(partial(self.predictor.observe, only="accuracy"), in_learning_order(rows))

    def _history(self, store: TraceStore) -> list[Stored]:
        """What has been learned from so far."""
        condition = f"(seq <= ?1 OR writer = ?2 OR max(writer, ?2) < 0) AND {_WORTH_REPLAYING}"
        return list(store.scan(condition, (self._seen_seq, store.writer)))

    async def _decoded(self, stored: Sequence[Stored]) -> list[Observation]:
        return await asyncio.to_thread(list, decode(stored, self._cluster.tags)) if stored else []

    def _teach_nodes(self, rows: Sequence[Observation]) -> None:
        by_node: dict[str, list[Observation]] = {}
        for row in rows:
            by_node.setdefault(self.renames.current(row.node or ""), []).append(row)
        for name, own in by_node.items():
            if node := self._cluster.nodes.get(name):
                self._cluster.apply(node, Observed(own), time.monotonic())

    async def _swap_models(self) -> None:
        for target, stamp in self._models.stamps().items():
            if stamp == self._stamps[target]:
                continue
            # The running offsets were relative to the old model, so they are learned again on top of the new.
            # At start-up there are none yet, and the first catch-up follows.
            has_offsets = self._restored.is_set() and target in ("accuracy", "response_size")
            rows = await self._decoded(await self._recorder.read(self._history)) if has_offsets else []
            self._stamps[target] = stamp
            model, layers = await asyncio.to_thread(self._prepare, target, rows)
            self.predictor.install(target, layers)
            self.trained.pop(target, None)
            if model:
                self.trained[target] = model.full.library
                logger.info("Predicting %s with trained %s trees", target, model.full.library)

    def _prepare(self, target: Target, rows: Sequence[Observation]) -> tuple[Trained | None, Layers]:
        try:
            model = self._models.load(target)
            self.faults.pop(target, None)
            return model, self.predictor.prepare(target, model, rows)
        except ModelError as error:
            self.faults[target] = f"{error} Predicting {target} without it until `lmedge train` replaces it."
            logger.warning("%s", self.faults[target])
            return None, self.predictor.prepare(target, None, rows)


async def _in_batches(learn: Callable[[Sequence[Observation]], None], rows: Sequence[Observation]) -> None:
    """Learns a few rows at a time, so that no stream waits for a long history."""
    for start in range(0, len(rows), _BATCH_ROWS):
        learn(rows[start : start + _BATCH_ROWS])
        await asyncio.sleep(0)
