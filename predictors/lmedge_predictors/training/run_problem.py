"""Time, compute and memory as training problems: trees learn what each node's running estimates miss."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lmedge_predictors import priors
from lmedge_predictors.observation import Observation
from lmedge_predictors.online.footprint import NodeFootprint, mean_cores
from lmedge_predictors.online.speed import NodeSpeed, Rates
from lmedge_predictors.outcomes import Target
from lmedge_predictors.trained.forest import Vector
from lmedge_predictors.trained.inputs import RUN_COLUMNS, run_inputs
from lmedge_predictors.trained.store import Fit
from lmedge_predictors.training import measures
from lmedge_predictors.training.boosting import Shape, Table
from lmedge_predictors.training.problem import Prepared, Problem
from lmedge_predictors.training.split import chosen, held_out

UNITS: dict[Target, str] = {"time": "s", "compute": "cores", "memory": "GB"}
# A cache hit or a stall makes an estimate many times off, and must not drag the trees with it.
_MOST_LOG_ERROR = math.log(3)


class Estimate(NamedTuple):
    row: Observation
    target: Target
    estimated: float
    observed: float
    rates: Rates


def prompt_tokens(row: Observation) -> int:
    return row.timings.prompt_tokens or row.features.prompt_tokens


def replay(rows: Sequence[Observation]) -> Iterator[Estimate]:
    """What the running estimates said of each row just before seeing it, given its true length.

    A node's first row has only the prior before it, which is meant to be too fast, and is left out.
    """
    speeds: dict[str | None, NodeSpeed] = defaultdict(NodeSpeed)
    footprints: dict[str | None, NodeFootprint] = defaultdict(NodeFootprint)
    for row in rows:
        speed, footprint, timings = speeds[row.node], footprints[row.node], row.timings
        rates, demand = speed.rates(row.tag), footprint.demand(row.tag)
        running_s = timings.answer_tokens / rates.decode_tokens_s * speed.batching.slowdown(row.other_streams)
        if timings.prefill_s:
            running_s += prompt_tokens(row) / rates.prefill_tokens_s
        if speed.decode.typical and timings.decode_s > 0 and timings.answer_tokens:
            yield Estimate(row, "time", running_s * row.slowdown, timings.prefill_s + timings.decode_s, rates)
        if row.compute_cores and footprint.measured_cores:
            cores = mean_cores(demand.compute_cores, rates.load_s * row.cold, running_s or 1.0)
            yield Estimate(row, "compute", cores, row.compute_cores, rates)
        if row.memory_bytes:
            window_bytes = demand.bytes_per_token * (row.window or priors.DEFAULT_WINDOW)
            memory_bytes = demand.fixed_bytes + window_bytes + demand.grown_bytes * (not row.cold)
            yield Estimate(row, "memory", max(memory_bytes, 1) / 1e9, row.memory_bytes / 1e9, rates)
        speed.observe(row)
        footprint.observe(row)


class RunProblem(Problem):
    shape = Shape(depth=3, most_trees=30, rate=0.15)

    def __init__(self, target: Target, estimates: Sequence[Estimate]) -> None:
        own = [estimate for estimate in estimates if estimate.target == target]
        self.target, self.unit = target, UNITS[target]
        self.rows = rows = [estimate.row for estimate in own]
        self._apart = held_out(rows)
        self._inputs = run_inputs(
            [prompt_tokens(row) for row in rows], [row.timings.answer_tokens for row in rows], [row.tag for row in rows]
        )
        self._estimated = np.log([estimate.estimated for estimate in own])
        self._observed = np.log([estimate.observed for estimate in own])
        self.held_out_observed = self._observed[self._apart]

    def prepare(self, everything: bool) -> Prepared:
        errors = np.clip(self._observed - self._estimated, -_MOST_LOG_ERROR, _MOST_LOG_ERROR)
        used = ~self._apart | everything
        table = Table(self._inputs, self._estimated + errors, self._estimated, binary=False)
        return Prepared(chosen(self.rows, used), table.subset(used), RUN_COLUMNS)

    def predict_held_out(self, fit: Fit | None, last_seq: int) -> Vector:
        tags = [row.tag for row in chosen(self.rows, self._apart)]
        factors = fit.run_model().factors(self._inputs[self._apart], tags) if fit else 1.0
        predicted: Vector = self._estimated[self._apart] + np.log(factors)
        return predicted

    def measures(self, predicted: Vector) -> measures.Measures:
        return measures.regression(np.exp(self.held_out_observed), np.exp(predicted))

    def naive(self) -> float:
        return math.log(np.mean(np.exp(self._observed[~self._apart])))
