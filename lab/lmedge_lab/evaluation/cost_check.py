"""What predicting and training cost, on the paper's testbed and generated traces."""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lmedge_config.schema import NodeSettings, Settings
from lmedge_lab.evaluation.outcomes import request_of
from lmedge_lab.evaluation.synthetic import synthetic_prompt, synthetic_traces
from lmedge_lab.simulation.loading import load_scenario
from lmedge_predictors.features.extraction import extract_features
from lmedge_predictors.outcomes import TARGETS
from lmedge_predictors.predictor import Predictor
from lmedge_predictors.trained.store import ModelStore
from lmedge_predictors.training.measures import Measures
from lmedge_predictors.traits import tag_from_name
from lmedge_proxy.learning.observations import TEACHING, decode
from lmedge_proxy.registry.store import TraceStore
from lmedge_router.plan import assess
from lmedge_router.state.changes import TagsListed
from lmedge_router.state.cluster import Cluster
from lmedge_router.ticket import Ticket

_ROWS = 59_000
_REQUESTS = 2_000


def _testbed() -> dict[str, list[str]]:
    return {machine.name: [tag.name for tag in machine.tags] for machine in load_scenario("testbed-29").machines}


def check_cost() -> Iterator[tuple[str, Measures]]:
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(TraceStore(Path(scratch))) as store:
        store.add(synthetic_traces(_testbed(), _ROWS, prompts=_ROWS // 10))
        began = time.perf_counter()
        training = subprocess.Popen(
            [sys.executable, "-m", "lmedge", "train", "--data-dir", scratch], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(training.pid, 0)
        training.returncode = os.waitstatus_to_exitcode(status)
        if training.returncode:
            raise subprocess.CalledProcessError(training.returncode, training.args)
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        yield f"lmedge train on {_ROWS:,} rows", {"seconds": time.perf_counter() - began, "peak GB": peak_bytes / 1e9}

        predictor, models = Predictor(), ModelStore(Path(scratch))
        yield "a 1 KB prompt, priors only", _request_cost(predictor)
        loaded = {target: models.load(target) for target in TARGETS}
        for target, model in loaded.items():
            predictor.install(target, predictor.prepare(target, model, []))
        predictor.observe(list(decode(store.scan(TEACHING), {})))
        yield f"a 1 KB prompt, all layers, {sum(map(bool, loaded.values()))} trained models", _request_cost(predictor)


def _request_cost(predictor: Predictor) -> Measures:
    """Medians. Each prompt is new, so that no cache helps."""
    testbed = _testbed()
    cluster = Cluster(Settings(tuple(NodeSettings("", name) for name in testbed)))
    for name, node in cluster.nodes.items():
        cluster.apply(node, TagsListed([*map(tag_from_name, testbed[name])]), 0)
    tags, view, chance = list(cluster.tags.values()), cluster.view(), random.Random(1)
    clock, marks = time.perf_counter, []
    for _ in range(_REQUESTS):
        request = request_of(synthetic_prompt(chance, 250)[:1_024])
        began = clock()
        features = extract_features(request)
        extracted = clock()
        predictions = predictor.predict(request, features, tags)
        predicted = clock()
        assess(Ticket("", 0.0, predictions, 0.1, features.prompt_bytes), view)
        marks.append((extracted - began, predicted - extracted, clock() - predicted, clock() - began))
    names = ("features ms", f"{len(tags)} tags ms", f"{len(view.candidates.pairs)} candidates ms", "total ms")
    return dict(zip(names, (np.median(marks, axis=0) * 1e3).tolist(), strict=True))
