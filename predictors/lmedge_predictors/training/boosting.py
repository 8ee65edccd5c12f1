"""XGBoost and LightGBM behind one call, with like settings."""

import functools
import importlib
import os
from typing import NamedTuple

import numpy as np

from lmedge_predictors.trained.forest import Library, Matrix, Vector
from lmedge_predictors.training.split import Mask

_PATIENCE = 25
_BINS = 64


class Shape(NamedTuple):
    """Small, because larger trees fit a prompt's quirks, and every tree is walked for every request."""

    depth: int
    most_trees: int
    rate: float


class Table(NamedTuple):
    inputs: Matrix
    observed: Vector
    margins: Vector  # what the trees start from
    binary: bool

    def subset(self, mask: Mask) -> "Table":
        return Table(self.inputs[mask], self.observed[mask], self.margins[mask], self.binary)


class Boosted(NamedTuple):
    saved: bytes
    trees: int
    gains: Vector  # of each column


@functools.cache
def missing_libraries() -> dict[Library, str]:
    """Both need the system's OpenMP library, which a slim image may lack."""
    missing: dict[Library, str] = {}
    for library in LIBRARIES:
        try:
            importlib.import_module(library)
        except (ImportError, OSError, ValueError) as error:
            missing[library] = " ".join(str(error).split())[:200]
    return missing


def boost(library: Library, shape: Shape, table: Table, tuning: Table | None = None) -> Boosted:
    """With `tuning`, stops at the number of trees that does best there."""
    return _BOOSTERS[library](shape, table, tuning)


def _least_leaf_rows(table: Table) -> int:
    return min(max(len(table.observed) // 50, 12), 60)


def _threads() -> int:
    return int(os.environ.get("OMP_NUM_THREADS") or 0) or min(os.cpu_count() or 1, 4)


def _xgboost(shape: Shape, table: Table, tuning: Table | None) -> Boosted:
    import xgboost

    def matrix(part: Table) -> xgboost.DMatrix:
        return xgboost.DMatrix(part.inputs, part.observed, base_margin=part.margins, nthread=_threads())

    settings = {
        "objective": "binary:logistic" if table.binary else "reg:squarederror",
        "base_score": 0.5 if table.binary else 0.0,
        "max_depth": shape.depth,
        "eta": shape.rate,
        # A row of a binary target weighs about a fifth.
        "min_child_weight": _least_leaf_rows(table) * (0.2 if table.binary else 1),
        "subsample": 0.8,
        "colsample_bynode": 0.5,
        "max_bin": _BINS,
        "nthread": _threads(),
        "seed": 0,
    }
    booster = xgboost.train(
        settings,
        matrix(table),
        shape.most_trees,
        evals=[(matrix(tuning), "tuning")] if tuning else [],
        early_stopping_rounds=_PATIENCE if tuning else None,
        verbose_eval=False,
    )
    if tuning:
        booster = booster[: booster.best_iteration + 1]
    gains = booster.get_score(importance_type="total_gain")
    by_column = np.array([gains.get(f"f{i}", 0.0) for i in range(table.inputs.shape[1])])
    return Boosted(bytes(booster.save_raw("json")), booster.num_boosted_rounds(), by_column)


def _lightgbm(shape: Shape, table: Table, tuning: Table | None) -> Boosted:
    import lightgbm

    def dataset(part: Table) -> lightgbm.Dataset:
        return lightgbm.Dataset(part.inputs, part.observed, init_score=part.margins)

    settings = {
        "objective": "binary" if table.binary else "regression",
        "max_depth": shape.depth,
        "num_leaves": 2**shape.depth,
        "learning_rate": shape.rate,
        "min_data_in_leaf": _least_leaf_rows(table),
        "lambda_l2": 1.0,
        "bagging_fraction": 0.8,
        "bagging_freq": 1,
        "feature_fraction_bynode": 0.5,
        "max_bin": _BINS,
        "use_missing": False,
        "num_threads": _threads(),
        "deterministic": True,
        "force_row_wise": True,
        "seed": 0,
        "verbosity": -1,
    }
    booster = lightgbm.train(
        settings,
        dataset(table),
        shape.most_trees,
        valid_sets=[dataset(tuning)] if tuning else None,
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)] if tuning else None,
    )
    gains = booster.feature_importance("gain").astype(float)
    return Boosted(booster.model_to_string().encode(), max(booster.best_iteration or booster.num_trees(), 1), gains)


_BOOSTERS = {"xgboost": _xgboost, "lightgbm": _lightgbm}
LIBRARIES: tuple[Library, ...] = ("xgboost", "lightgbm")
